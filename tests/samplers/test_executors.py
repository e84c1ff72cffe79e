import multiprocessing
import os
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from cases import quick, wave
from distributed import Client, WorkerPlugin

import cosreg
from cosreg.diagnostics import cross_validate
from cosreg.models.basics import memory
from cosreg.samplers.runtime.executors import Executor

pytestmark = pytest.mark.filterwarnings("ignore::cosreg.ConvergenceWarning")


def draws(executor=None, **options):
    fits = cosreg.fit_quantiles(
        "y ~ s(x)", wave(), [0.2, 0.8], executor=executor, seed=1, chains=2, draws=200, **options
    )
    return np.array([fit.predict_draws() for fit in fits.values()])


@pytest.mark.parametrize("method", ["gibbs", "vb"])
def test_threads_change_no_draw(method):
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(draws(pool, method=method), draws(method=method))


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_changes_no_draw(tmp_path):
    died = tmp_path / "died"

    class DieOnce(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing" and "perform" in str(key) and not died.exists():
                died.touch()
                os._exit(1)

    draws()  # fills the cache for the workers
    model = cosreg.Model("y ~ s(x)", wave())
    cluster = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with Client(
        **cluster, scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    ) as client:
        # Also made on a worker: freshly compiled code can round differently from cached code.
        options = {"seed": 1, "chains": 2, "draws": 200}
        fits = client.submit(
            cosreg.fit_quantiles, "y ~ s(x)", wave(), [0.2, 0.8], **options
        ).result()
        expected = np.array([fit.predict_draws() for fit in fits.values()])
        alone = client.submit(cross_validate, model, 2, seed=1, draws=100).result()
        client.register_plugin(DieOnce())
        np.testing.assert_allclose(draws(client), expected, atol=1e-9)
        spread = cross_validate(model, 2, executor=client, seed=1, draws=100)
    assert died.exists()
    assert np.allclose(spread.rows, alone.rows, rtol=1e-6)


def test_a_broken_process_pool_loses_no_result():
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context) as pool:
        pool.submit(os._exit, 1)
        with pytest.warns(cosreg.CosregWarning, match=r"lost (\d+) of \1 tasks"):
            found = draws(pool)
    np.testing.assert_array_equal(found, draws())


def test_what_cannot_fit_in_memory_is_refused_with_the_limit(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**30)
    data = wave(100_000).assign(
        person=lambda d: "p" + d.index.astype(str), pair=lambda d: d.index // 2
    )
    for request, message in [
        (lambda: cosreg.Model("y ~ s(x, basis=1000000000)", wave()), "1.0 GiB.*smaller basis"),
        (lambda: cosreg.Model("y ~ person", data), "a level for each.*1 \\| column"),
        (lambda: cosreg.Model("y ~ C(pair)", data), "50,000 levels.*1.0 GiB"),
        (lambda: cosreg.Model("y ~ x", wave()).fit(draws=10**9), "fewer draws"),
        (lambda: quick("y ~ x", wave()).predict_draws(wave(300_000)), "Use predict"),
    ]:
        with pytest.raises(cosreg.InputError, match=message):
            request()


class CancelledInTheWait(Future):
    def exception(self, timeout=None):
        self.cancel()
        return super().exception(timeout)


def test_cancelled_refused_and_abandoned_tasks_run_here():
    with ThreadPoolExecutor(1) as shut:
        pass
    silent = SimpleNamespace(submit=lambda *_: Future())
    closed = SimpleNamespace(get_executor=lambda pure: silent, status="closed")
    for given in (SimpleNamespace(submit=lambda *_: CancelledInTheWait()), shut, closed):
        executor = Executor(given)
        assert executor.map(abs, [-1, -2]) == [1, 2]
        with pytest.warns(cosreg.CosregWarning, match="lost 2 of 2"):
            executor.warn_of_losses()
