import cosreg
from cosreg.diagnostics import compare_samplers


def test_the_tuned_sweep_agrees_with_nuts_and_outmixes_the_textbook(mcycle):
    model = cosreg.Model("accel ~ s(times, basis=15)", mcycle, quantile=0.9)
    comparison = compare_samplers(model, chains=2, draws=600, seed=1)
    table = comparison.table
    assert table.loc[["gibbs", "nuts"], "gap_z"].max() < 4.5
    assert table.loc["gibbs", "ess_bulk"] > 20 * table.loc["textbook", "ess_bulk"]
    assert len(comparison.plot().axes) == 3
