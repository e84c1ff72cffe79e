"""`load`: from a file back to the fit that was saved."""

import os

from cosreg.fit import Fit
from cosreg.model import as_fit
from cosreg.quantiles import QuantileFits
from cosreg.storage.saved import read


def load(path: str | os.PathLike[str]) -> Fit | QuantileFits:
    """Open what `Fit.save` or `QuantileFits.save` wrote. Nothing in the file is run."""
    posteriors, added, several = read(path)
    fits = [as_fit(each, added=groups) for each, groups in zip(posteriors, added, strict=True)]
    if not several:
        return fits[0]
    levels = [posterior.regression.family.constant for posterior in posteriors]
    return QuantileFits(dict(zip(levels, fits, strict=True)))
