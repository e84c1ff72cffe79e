"""A decreasing smooth beside a free one, on gagurine: python benchmarks/shapes.py"""

import numpy as np
from shared import show

import cosreg
from cosreg.diagnostics import cross_validate
from cosreg.diagnostics.convergence import convergence_of
from cosreg.samplers.posterior import posterior_of

if __name__ == "__main__":
    rows = []
    for term in ("s(Age)", "s(Age, shape='decreasing')"):
        model = cosreg.Model(f"GAG ~ {term}", cosreg.datasets.load("gagurine"))
        fit = model.fit(seed=1, progressbar=False)
        steps = fit.predict_draws({"Age": np.linspace(0, 17.6, 400)}).diff("row")
        rows.append(
            {
                "term": term,
                "draws_falling": float((steps <= 0).all("row").mean()),
                "curve_r_hat": convergence_of(posterior_of(fit))
                .filter(like="s(Age)", axis=0)["r_hat"]
                .max(),
                "loss": cross_validate(model, seed=1, chains=2, progressbar=False).loss,
            }
        )
    show(rows)
