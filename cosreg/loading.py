"""`load`: from a file back to the fit that was saved."""

import os

from cosreg.fit import Fit
from cosreg.model import as_fit
from cosreg.quantiles import QuantileFits
from cosreg.storage.saved import read


def load(path: str | os.PathLike[str]) -> Fit | QuantileFits:
    """Open what `Fit.save` or `QuantileFits.save` wrote. Nothing in the file is run."""
    posteriors, several = read(path)
    if not several:
        return as_fit(posteriors[0])
    return QuantileFits({each.regression.family.constant: as_fit(each) for each in posteriors})
