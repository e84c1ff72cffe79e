"""areal(g): its prior against the definition of BYM2, and the forms that a map comes in."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from cases import quick
from correlated import areas, grid, prior_covariance
from scipy.linalg import block_diag

import cosreg
from cosreg.command import main
from cosreg.command.reading.tables import Dialect, read_pairs
from cosreg.diagnostics import cross_validate
from cosreg.samplers.specification import specification_of

pytestmark = pytest.mark.filterwarnings("error::cosreg.CosregWarning")
DATA, MAP = areas(8), grid(8)
PAIRS = pd.DataFrame([(area, other) for area in MAP for other in MAP[area]], columns=["a", "b"])


def term_of(neighbours, data=DATA, response="count", family="poisson"):
    model = cosreg.Model(f"{response} ~ areal(area)", data, family=family, neighbours=neighbours)
    return specification_of(model).assembled.terms[0]


def scaled_inverse(lists):
    touch = np.array(
        [[b in lists[a] or a in lists[b] for b in sorted(lists)] for a in sorted(lists)]
    )
    inverse = np.linalg.pinv(np.diag(touch.sum(axis=0)) - touch, 1e-9)
    return inverse / np.exp(np.log(np.diag(inverse)).mean())


def test_the_prior_is_the_scaled_bym2_in_each_part_and_on_an_island():
    chain = {"p": ["q"], "q": ["r"], "r": []}
    term = term_of(MAP | chain | {"x": ["y"], "y": [], "z": []})
    shared = block_diag(*map(scaled_inverse, (MAP, chain, {"x": ["y"], "y": []})), 1)
    found = prior_covariance(term, 0.7)[-70:, -70:]
    np.testing.assert_allclose(found, 0.7 * shared + 0.3 * np.eye(70), atol=1e-9)


def test_where_the_noise_could_be_an_areas_own_part_it_takes_it():
    alone, twice = DATA, pd.concat([DATA, areas(8, seed=1)])
    assert [term_of(MAP, own, "y", "gaussian").mixed for own in (alone, twice)] == [False, True]
    found = prior_covariance(term_of(MAP, alone, "y", "gaussian"), None)[-64:, -64:]
    np.testing.assert_allclose(found, scaled_inverse(MAP), atol=2e-4)
    estimate = quick("y ~ areal(area)", DATA, family="gaussian", neighbours=MAP).predict()[
        "estimate"
    ]
    assert np.std(estimate - DATA["risk"]) < 0.75 * np.std(DATA["y"] - DATA["risk"])


@pytest.mark.parametrize(
    "given",
    [
        PAIRS,
        PAIRS[["b", "a"]][::-1].to_numpy(),
        [*PAIRS.itertuples(index=False), *zip(PAIRS["b"], PAIRS["a"], strict=True), ("0-0", None)],
        PAIRS.to_dict("list"),
        pd.concat([PAIRS.assign(weight=0.5), PAIRS[:9].assign(b="7-7", weight=0)]),
        SimpleNamespace(neighbors={area: tuple(others) for area, others in MAP.items()}),
        SimpleNamespace(
            adj={a: {b: {} for b in others} for a, others in MAP.items()}, neighbors=len
        ),
    ],
)
def test_each_form_gives_one_map(given):
    one, other = term_of(MAP).neighbours, term_of(given).neighbours
    assert one.areas == other.areas
    np.testing.assert_array_equal(one.pairs, other.pairs)


@pytest.mark.parametrize(
    ("formula", "given", "message"),
    [
        ("count ~ areal(area)", None, "needs neighbours="),
        ("count ~ (1 | area)", MAP, "no use without areal"),
        ("count ~ areal(area)", {k: [k + 1] for k in range(63)}, "'0-0', .* such as 0, 1, 2"),
        ("count ~ areal(area)", grid(7), "15 of the 64 areas in 'area' are not in neighbours"),
        ("count ~ areal(area)", PAIRS.replace("3-3", "3_3"), "'3-3'. Its labels are such as '3_3'"),
        ("count ~ areal(area)", MAP | {"0-0": "0-1"}, "must have a list"),
        ("count ~ areal(area)", dict.fromkeys(MAP, ()), r"write \(1 \| area\)"),
        ("count ~ areal(area)", np.eye(64), "two columns, .* has 64"),
        ("count ~ areal(area)", "pairs.csv", "not str"),
        ("count ~ areal(log(count))", MAP, "name of the column"),
    ],
)
def test_refusals(formula, given, message):
    with pytest.raises(cosreg.InputError, match=message):
        cosreg.Model(formula, DATA, family="poisson", neighbours=given)


def test_a_quantile_needs_repeats_and_an_area_in_no_pair_is_an_island():
    with pytest.raises(cosreg.InputError, match="one row to an area"):
        cosreg.Model("y ~ areal(area)", DATA, neighbours=MAP)
    with pytest.warns(cosreg.CosregWarning, match="count as islands: '0-0'"):
        assert "islands: 1" in term_of(PAIRS[PAIRS["b"] != "0-0"]).describe()


def test_an_area_without_rows_follows_its_neighbours_and_the_table_joins(tmp_path):
    numbers = {area: 100 + k for k, area in enumerate(MAP)}
    data = DATA.assign(area=DATA["area"].map(numbers))
    pairs, unseen = PAIRS.map(lambda area: f"0{numbers[area]}"), data.index % 5 == 2
    found = quick("count ~ areal(area)", data[~unseen], family="poisson", neighbours=pairs)
    joined = data.join(found.effect("areal(area)"), on="area")
    assert joined[unseen]["estimate"].corr(joined["risk"]) > 0.8
    widths = joined["upper"] - joined["lower"]
    assert widths[unseen].mean() > 1.2 * widths[~unseen].mean()
    found.save(tmp_path / "fit.nc")
    loaded = cosreg.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(data), found.predict(data))
    plain = cosreg.Model("count ~ 1", data[~unseen], family="negative_binomial")
    losses = [cross_validate(own, 3, method="vb", seed=1).loss for own in (loaded.model, plain)]
    assert losses[0] < losses[1] - 0.1


@pytest.mark.parametrize(
    ("header", "spelling"), [(True, "{:03}"), (False, "{:03}"), (True, "St Mary {}"), (False, "{}")]
)
def test_the_command_reads_a_file_of_pairs(header, spelling, tmp_path):
    codes = {area: spelling.format(k) for k, area in enumerate(MAP)}
    DATA.replace(codes).to_csv(tmp_path / "counts.csv", index=False)
    PAIRS.replace(codes).to_csv(tmp_path / "pairs.csv", sep=";", index=False, header=header)
    paths = [str(tmp_path / name) for name in ("counts.csv", "pairs.csv", "fit.nc")]
    options = ["--family", "poisson", "--method", "vb", "--neighbours", paths[1], "--out", paths[2]]
    main(["fit", paths[0], "count ~ areal(area)", *options])
    assert "64 areas with 112 pairs" in repr(cosreg.load(paths[2]).model)


def test_a_file_of_pairs_may_have_row_names_weights_and_numbers_with_a_point(tmp_path):
    pd.DataFrame({"a": [1, 2, 4], "b": [2, 3, None], "weight": 1}).to_csv(tmp_path / "pairs.csv")
    found = read_pairs(str(tmp_path / "pairs.csv"), Dialect()).fillna("")
    assert found.to_dict("list") == {"a": [*"124"], "b": ["2", "3", ""], "weight": [*"111"]}


def test_a_first_line_of_codes_is_a_pair_though_neither_recurs(tmp_path):
    (tmp_path / "pairs.csv").write_text("1,2\n3,4\n")
    assert len(read_pairs(str(tmp_path / "pairs.csv"), Dialect())) == 2


def test_a_header_that_could_be_a_pair_is_refused(tmp_path):
    pd.DataFrame([[0, 2], [1, 2]]).to_csv(tmp_path / "pairs.csv", index=False)
    with pytest.raises(cosreg.InputError, match="may be a pair or the header"):
        read_pairs(str(tmp_path / "pairs.csv"), Dialect())
