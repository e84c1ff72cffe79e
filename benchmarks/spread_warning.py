"""How often a fit without spread= warns that the noise varies, rightly and wrongly."""

import sys
import warnings

import numpy as np
import pandas as pd

import cosreg

NOISES = {
    "normal": lambda rng, x: rng.standard_normal(len(x)),
    "t, 2 df": lambda rng, x: rng.standard_t(2, len(x)),
    "lognormal": lambda rng, x: rng.lognormal(size=len(x)),
    "twice as wide at one end": lambda rng, x: 2**x * rng.standard_normal(len(x)),
    "four times": lambda rng, x: 4**x * rng.standard_normal(len(x)),
}


def warns(noise: str, rows: int, seed: int) -> bool:
    rng = np.random.default_rng([seed, rows])
    x, z, g = rng.random(rows), rng.standard_normal(rows), rng.choice(list("abc"), rows)
    y = np.sin(5 * x) + 0.3 * z + 0.3 * NOISES[noise](rng, x)
    family = ("gaussian", "student")[seed % 2]
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = cosreg.Model("y ~ s(x) + z + g", {"y": y, "x": x, "z": z, "g": g}, family=family)
        model.fit("vb", draws=50, seed=seed)
    return any("The noise varies" in str(warning.message) for warning in caught or ())


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 40)
    shares = {
        f"{rows} rows": {own: np.mean([warns(own, rows, seed) for seed in seeds]) for own in NOISES}
        for rows in (100, 300, 1000)
    }
    print(pd.DataFrame(shares).to_string())
