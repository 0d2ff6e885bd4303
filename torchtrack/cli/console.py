"""What the terminal shows: messages, progress, and the reaction to Ctrl-C."""

import codecs
import contextlib
import io
import logging
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NoReturn

from ..core.text import printable

if TYPE_CHECKING:
    from ..engine.stats import CameraStats

_ROWS = 30  # cameras shown at once


def say(message: str) -> None:
    """Print one line to standard error, without any URL's secrets."""
    from ..core.redaction import redact

    print(printable(" ".join(redact(message).splitlines())), file=sys.stderr, flush=True)


def fail(message: str, status: int = 1) -> NoReturn:
    """Print an error and exit."""
    say(f"error: {message}")
    sys.exit(status)


class _Handler(logging.Handler):
    """Prints log records as plain lines."""

    def emit(self, record: logging.LogRecord) -> None:
        say(f"warning: {record.getMessage()}" if record.levelno >= logging.WARNING else record.getMessage())


def _escape(error: Any) -> tuple[str | bytes, int]:
    """Give a file name's own bytes back, and spell out any other character."""
    try:
        return codecs.lookup_error("surrogateescape")(error)
    except UnicodeError:
        return codecs.backslashreplace_errors(error)


def print_any_text() -> None:
    """Keep a character that the locale lacks from being an error."""
    codecs.register_error("torchtrack", _escape)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="torchtrack")


def start_logging() -> None:
    """Send torchtrack's log and Python's warnings to standard error."""
    log = logging.getLogger("torchtrack")
    log.handlers = [_Handler()]
    log.propagate = False
    log.setLevel(logging.INFO)
    warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)


@contextlib.contextmanager
def each_warning_once() -> Iterator[None]:
    """For a command that opens the same inputs again and again."""
    said = set[str]()

    def is_news(record: logging.LogRecord) -> bool:
        repeated = record.levelno >= logging.WARNING and record.getMessage() in said
        said.add(record.getMessage())
        return not repeated

    log = logging.getLogger("torchtrack")
    log.addFilter(is_news)
    try:
        yield
    finally:
        log.removeFilter(is_news)


class Interrupts(threading.Event):
    """Set by the first SIGINT or SIGTERM, so that the run can end in order. A second one ends it at once."""

    status = 0

    def __enter__(self) -> "Interrupts":
        self._before = {number: signal.signal(number, self._handle) for number in (signal.SIGINT, signal.SIGTERM)}
        return self

    def _handle(self, number: int, _: Any) -> None:
        self.status = 128 + number
        self.set()
        signal.signal(number, signal.SIG_DFL)

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)


def figures(stats: "CameraStats", live: bool) -> str:
    """A camera's statistics as one phrase."""
    text = f"{stats.frames} frames, {stats.people} people, {stats.fps:.1f} fps, {stats.detection_rate:.1f} detections/s"
    return text + (f", {stats.delay:.1f} s delay, {stats.dropped} dropped" if live else "")


def _rows(running: dict[str, "CameraStats"], live: set[str]) -> dict[str, tuple["CameraStats | None", str]]:
    """A row for each camera. If there are too many, for the slowest, and one for the rest."""
    names = sorted(running, key=lambda name: round(running[name].fps))
    slowest = set(names[:_ROWS])
    rows: dict[str, tuple[CameraStats | None, str]] = {
        name: (stats, figures(stats, name in live)) for name, stats in running.items() if name in slowest
    }
    if rest := [running[name] for name in names[_ROWS:]]:
        fps, dropped = sum(stats.fps for stats in rest), sum(stats.dropped for stats in rest)
        rows["..."] = None, f"{len(rest)} more cameras, {fps:.0f} fps and {dropped} dropped in all"
    return rows


@contextlib.contextmanager
def progress(live: set[str], quiet: bool) -> Iterator[Callable[[dict[str, "CameraStats"]], None]]:
    """A bar and figures for each running camera, on a terminal only."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    console = Console(stderr=True)
    tasks: dict[str, Any] = {}
    name, text = TextColumn("{task.description}", markup=False), TextColumn("{task.fields[figures]}")
    columns = name, BarColumn(20), TimeRemainingColumn(), text
    if quiet or not console.is_terminal:
        yield lambda _: None
        return
    with Progress(*columns, console=console, transient=True, auto_refresh=False) as bars:

        def show(running: dict[str, "CameraStats"]) -> None:
            rows = _rows(running, live)
            for name in tasks.keys() - rows.keys():
                bars.remove_task(tasks.pop(name))
            for name, (stats, text) in rows.items():
                if name not in tasks:
                    tasks[name] = bars.add_task(name, total=stats.length if stats else None, figures="")
                bars.update(tasks[name], completed=stats.frames if stats else 0, figures=text)
            bars.refresh()

        yield show


@contextlib.contextmanager
def counter(quiet: bool) -> Iterator[Callable[[int, int, str], None]]:
    """Shows how many steps are done of how many, and the latest: as a bar on a terminal, or else as lines."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    if quiet or not console.is_terminal:
        yield lambda done, total, latest: say(f"[{done}/{total}] {latest}") if latest and not quiet else None
        return
    columns = BarColumn(20), MofNCompleteColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=console, transient=True, refresh_per_second=2) as bars:
        bar = bars.add_task("", total=None)
        yield lambda done, total, latest: bars.update(bar, completed=done, total=total, description=printable(latest))
