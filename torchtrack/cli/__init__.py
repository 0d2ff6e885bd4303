"""The `torchtrack` command. Nothing heavy is imported until a command runs."""

import os
import sys
from typing import Annotated

import typer

from .. import __version__
from ..core.errors import InputError
from ..core.runtime.process import missing_library
from . import benchmarks, doctor, drawing, models, scores, tracking
from .console import fail, print_any_text, start_logging

app = typer.Typer(
    add_completion=False, pretty_exceptions_enable=False, context_settings={"help_option_names": ["-h", "--help"]}
)
app.command()(tracking.track)
app.command()(drawing.draw)
app.command("eval")(scores.evaluate)
app.command(cls=benchmarks.WithLists)(benchmarks.bench)
app.command()(benchmarks.tune)
app.command()(scores.demo)
app.command()(models.train)
app.command()(models.learn)
app.command()(doctor.doctor)


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False
) -> None:
    """Track people in video, with a detector that need run only a few times a second."""
    if version or context.invoked_subcommand is None:
        print(__version__ if version else context.get_help())
        raise typer.Exit


def main() -> None:
    """Run the command line, and turn bad input into one line and an exit status."""
    # Our kernels, the decoder and PyTorch take turns on the cores, so none of them may spin while idle.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OPENCV_FOR_THREADS_NUM", "1")
    os.environ.setdefault("OPENCV_LOG_LEVEL", "SILENT")
    print_any_text()
    start_logging()
    try:
        sys.exit(app(prog_name="torchtrack", standalone_mode=False))
    except InputError as error:
        fail(str(error))
    except ImportError as error:
        if not (cause := missing_library(error)):
            raise
        fail(str(cause))
    except Exception as error:
        if not hasattr(error, "format_message"):  # a usage error; its class depends on Typer's version
            raise
        fail(error.format_message(), 2)
