"""The `jaxpomdp` command."""

import gc
import io
import os
import sys
from typing import Annotated

import typer

import jaxpomdp
from jaxpomdp.cli import advise, clock, convert, doctor, evaluate, fit, portfolio, solve, sweep, terminal, tune
from jaxpomdp.errors import InputError

_BAD_INPUT_STATUS = 2
_INTERRUPTED_STATUS = 130  # 128 + SIGINT, as shells report it.

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(advise.advise)
app.command()(fit.fit)
app.command()(evaluate.evaluate)
app.command()(tune.tune)
app.command()(portfolio.portfolio)
app.command()(sweep.sweep)
app.command()(solve.solve)
app.command()(convert.convert)
app.command()(doctor.doctor)


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False
) -> None:
    """Certified harvest decisions from noisy surveys."""
    if version or context.invoked_subcommand is None:
        print(jaxpomdp.__version__ if version else context.get_help())
        raise typer.Exit


def _report_error(cause: str) -> int:
    """Print the cause on one line, and return the exit status."""
    one_line = " ".join(cause.split())
    print(f"error: {terminal.plain(one_line)}", file=sys.stderr)
    return _BAD_INPUT_STATUS


def run(arguments: list[str] | None = None) -> int:
    """Run a command and return its exit status. Bad input gives one line and status 2."""
    try:
        # Outside its standalone mode, Typer leaves errors and the exit to its caller.
        return int(app(arguments, prog_name="jaxpomdp", standalone_mode=False) or 0)
    except InputError as error:
        return _report_error(str(error))
    except OSError as error:
        return _report_error(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except typer.TyperException as error:
        return _report_error(error.format_message())
    except typer.Abort:
        return _INTERRUPTED_STATUS


def main() -> None:
    """The console script."""
    clock.count_from_process_start()
    for stream in (sys.stdout, sys.stderr):  # A name that the terminal's code page lacks must not stop the command.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    status = run()
    threads = sys.modules.get("jaxpomdp.numerics.threads")  # Not imported here, since `--help` must not wait for JAX.
    if threads is not None and threads.has_background_work():  # A step that outran the timeout. Nothing needs it.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    gc.freeze()  # Otherwise Python would spend half a second looking for garbage on its way out.
    sys.exit(status)
