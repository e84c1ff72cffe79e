"""hinges(x): a broken line. A whole term, defined by its dense columns alone."""

from dataclasses import dataclass

import numpy as np

from cosreg.models.terms.base import Term


@dataclass(frozen=True, kw_only=True)
class Hinges(Term):
    knots: tuple[float, ...]

    has_slope = True

    @property
    def orders(self):
        return np.zeros(len(self.knots))

    def basis(self, inputs):
        return np.maximum(inputs[self.input][:, None] - np.array(self.knots), 0)


def hinge_terms(call, setting, kind=Hinges):
    """In the package this would stand under `@spelled("hinges", "pieces")`."""
    name, x = setting.design.formula.spell(call.argument), setting.numbers(call)
    knots = np.linspace(x.min(), x.max(), call.options.get("pieces", 8), endpoint=False)
    term = kind(
        name=name,
        label=f"hinges({name})",
        input=call.argument,
        tau2=(1.0, (setting.unit / np.ptp(x)) ** 2),
        gamma_rate=None,
        knots=tuple(knots),
    )
    return [term]
