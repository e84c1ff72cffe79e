"""The `cosreg` command: its entry point, and how it ends."""

import atexit
import gc
import sys
import warnings
from functools import cache, partial

import click

import cosreg
from cosreg.command.fit import fit
from cosreg.command.output import prepare_output, report
from cosreg.command.predict import predict
from cosreg.command.questions import contrast, slope
from cosreg.command.score import score
from cosreg.command.summary import summary
from cosreg.models.basics.errors import InputError


@click.group(
    commands=[fit, predict, score, summary, contrast, slope],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(cosreg.__version__, prog_name="cosreg")
def _cosreg() -> None:
    """Bayesian regression with smooth terms: quantiles, means, counts and whole distributions."""


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:
        # Loading libraries makes millions of objects and no garbage; searching them costs a second.
        gc.set_threshold(2_000_000)
        atexit.register(gc.freeze)
    prepare_output()
    with warnings.catch_warnings():
        warnings.simplefilter("always", cosreg.CosregWarning)
        warn_once = cache(partial(report, "warning"))  # each of several levels may say the same
        warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
        try:
            _cosreg.main(arguments, "cosreg", standalone_mode=False)
        except click.exceptions.NoArgsIsHelpError as error:
            click.echo(error.format_message())
        except click.ClickException as error:
            report("error", error.format_message())
            sys.exit(2)
        except (InputError, OSError, MemoryError) as error:
            report("error", error)
            try:
                sys.stdout.flush()
            except OSError:
                sys.stdout = None  # or Python would try again as it exits, and complain
            sys.exit(1)
        except click.Abort:
            report("error", "interrupted")
            sys.exit(130)
