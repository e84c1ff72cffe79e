"""The kernels that most fits need after their pilots, for a second process to begin with."""

import numpy as np

from cosreg.samplers.mcmc.chain import Chain
from cosreg.samplers.mcmc.sweep import conjugate_moves
from cosreg.samplers.specification import specify
from cosreg.samplers.target.layout import lay_out
from cosreg.samplers.target.sums import new_sums


def rehearse() -> None:
    """A few draws that need no pass over the rows, whose kernels the pilots are compiling."""
    x, options = np.arange(20.0), {"family": "quantile", "scale": 1.0, "priors": None}
    layout = lay_out(specify("y ~ s(x)", {"x": x, "y": np.sin(x)}, options, {}).regression)
    chain = Chain(layout, np.random.default_rng(0), layout.new_state(), conjugate_moves(layout))
    chain.shared = chain.shared._replace(sums=new_sums(layout.cells.dense, layout.pattern))
    chain.advance(3, tuning=True)
