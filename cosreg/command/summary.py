"""`cosreg summary`."""

import click

import cosreg
from cosreg.command.flags import parameters_option
from cosreg.command.output import print_fit
from cosreg.diagnostics.problems.checks import warn_of_problems
from cosreg.fit import fits_in
from cosreg.models.basics.errors import warning_once
from cosreg.samplers.posterior import posterior_of


@click.command()
@click.argument("saved", metavar="NC")
@parameters_option
def summary(saved: str, parameters: bool) -> None:
    """Print a saved fit's summary."""
    result = cosreg.load(saved)
    with warning_once(by_level=isinstance(result, cosreg.QuantileFits)):
        for one in fits_in(result):
            warn_of_problems(posterior_of(one))
    print_fit(result, parameters)
