"""Cross-validated pinball loss over qgam's, on the defaults: python benchmarks/accuracy.py"""

import warnings

import numpy as np
import pandas as pd
from shared import read, show

import cosreg
from cosreg.diagnostics import cross_validate


def measure(case: pd.Series, **options: object) -> dict[str, object]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = cosreg.Model(
            case["formula"], read(case["data"]), quantile=case["quantile"], missing="drop"
        )
        loss = cross_validate(model, seed=1, progressbar=False, **options).loss
    return {
        "data": case["data"],
        "level": case["quantile"],
        "over_qgam": loss / case["qgam_loss"],
        "over_linear": loss / case["linear_loss"],
        "unconverged": sum(issubclass(w.category, cosreg.ConvergenceWarning) for w in caught),
        "small_basis": sum("The basis" in str(w.message) for w in caught),
    }


if __name__ == "__main__":
    table = pd.DataFrame(
        [measure(case) for _, case in read("qgam_pinball", "reference").iterrows()]
    )
    show(table)
    ratios = table.loc[table["data"] != "cadmium", "over_qgam"]
    mean = np.exp(np.log(ratios).mean())
    print(f"Without cadmium: geometric mean {mean:.3f}, worst {ratios.max():.3f}")
