"""What a stream keeps on disk, so that after a kill it carries on."""

import json
import logging
import math
import time
from concurrent.futures import Future
from fractions import Fraction
from pathlib import Path
from typing import Any

from numpy import ndarray as Array

from ..analytics.tally import Tally
from ..config import Config
from ..config.matching import described, matched
from ..core import state
from ..core.errors import InputError
from ..core.results import Result
from ..engine.camera.pipeline import Pipeline
from ..geometry.boxes import Size
from ..io.formats.state_files import read_state, write_state
from ..io.frames.pictures import squared
from ..io.outputs.partial_files import set_aside, write_whole
from ..io.outputs.rotation import in_background
from ..io.outputs.sink import Sink

log = logging.getLogger("torchtrack")
_FORMAT, _VERSION = "torchtrack-stream", 1
_RESERVED = {"frame": 1000, "time": 20.0, "identity": 500}  # how far the file runs ahead of the results
SCENE_EVERY = 60.0  # seconds


def _set_aside(path: Path, cause: object, effect: str) -> None:
    kept = set_aside([path])
    name = kept[0].name if kept else path.name
    log.warning("%s cannot be used (%s), and is kept as %s; %s", path, cause, name, effect)


def _read(path: Path) -> dict[str, Any]:
    saved = json.loads(path.read_bytes())
    if (saved["format"], saved["version"]) != (_FORMAT, _VERSION):
        raise ValueError(f"it has version {saved['version']!r}, and this torchtrack reads version {_VERSION}")
    totals = saved["totals"]
    counts = [own[key] for own in totals["lines"].values() for key in ("right", "left")]
    counts += [own[key] for own in totals["zones"].values() for key in ("visits", "peak")]
    counts += [saved["frame"], saved["identity"], totals.get("people", 0)]
    seconds = [saved["time"], saved["utc"], *(own["dwell"] for own in totals["zones"].values())]
    if not all(type(n) is int and 0 <= n < 2**53 for n in counts) or not all(map(math.isfinite, seconds)):
        raise ValueError("its numbers are out of range")
    return saved


class Ledger(Sink):
    """A stream's totals, and bounds on its frame numbers, times and identities.

    It comes before every sink that publishes, and is saved before any of those could pass it.
    """

    def __init__(self, path: Path, tally: Tally) -> None:
        self._path = path
        self._tally = tally
        self._used: dict[str, Any] = {"frame": 0, "time": 0.0, "identity": 0, "utc": time.time()}
        self._saved = dict(self._used)
        self._totals = tally.totals()
        self._failing = False
        self.resumed = False
        try:
            saved = _read(path)
        except FileNotFoundError:
            return
        except (AttributeError, KeyError, OSError, RecursionError, TypeError, ValueError) as error:
            _set_aside(path, f"{type(error).__name__}: {error}", "totals, frame numbers and identities start again")
            return
        self.resumed = True
        tally.carry_on(saved["totals"])
        self._used = {key: saved[key] for key in self._used}
        self._saved = dict(self._used)

    @property
    def identity(self) -> int:
        """No identity above this has been used."""
        return self._used["identity"]

    def origin(self, fps: float) -> tuple[int, float]:
        """The index and the time to go on from, as if the stream had run all along."""
        if not self.resumed:
            return 0, 0.0
        idle = max(time.time() - self._used["utc"], 1 / fps)
        return self._used["frame"] + round(idle * fps), self._used["time"] + idle

    def write(self, result: Result, image: Array | None) -> None:
        highest = max([self.identity, *result.ids.tolist()])
        utc = result.utc or time.time()
        self._used = {"frame": result.index + 1, "time": result.time, "identity": highest, "utc": utc}
        if any(self._used[key] > self._saved[key] for key in _RESERVED):
            ahead = {key: self._used[key] + more for key, more in _RESERVED.items()}
            self._save(ahead | {"utc": self._used["utc"] + _RESERVED["time"]}, durable=True)
        elif self._tally.totals() != self._totals:
            self._save(self._saved, durable=False)

    def end(self) -> None:
        self._save(self._used, durable=True)

    def _save(self, bounds: dict[str, Any], durable: bool) -> None:
        totals = self._tally.totals()
        text = json.dumps({"format": _FORMAT, "version": _VERSION, **bounds, "totals": totals})
        try:
            write_whole(self._path, text.encode(), durable)
        except InputError as error:
            if not self._failing:
                log.warning("%s. Until it can be, a kill would lose totals and could repeat identities", error)
            self._failing = True
        else:
            self._saved, self._totals, self._failing = bounds, totals, False


class SceneFile(Sink):
    """What a stream's pipeline has learned of its scene: read at the start, and saved now and then."""

    def __init__(
        self,
        path: Path,
        pipeline: Pipeline,
        config: Config,
        size: Size,
        device: Any,
        pixel_aspect: Fraction = Fraction(1),
    ) -> None:
        tracked = squared(size, pixel_aspect)
        self._path = path
        self._pipeline = pipeline
        facts = {"detector": config.detector, "calibration": config.calibration, "size": tracked}
        self._settings = described(config, ["detection"], facts)
        self._due = time.monotonic() + SCENE_EVERY
        self._writing: Future[None] | None = None
        if not path.exists():
            return

        def load(new: Any) -> Any:
            def if_matching(then: list[state.Setting]) -> Any:
                matched(config, self._settings, then)
                return new

            return state.load("scene", read_state(path), if_matching, device)

        try:
            pipeline.recall(load, tracked, size)
        except state.OtherSettings as error:
            log.info("%s: %s, so the scene is learned again", path, error)
        except InputError as error:
            _set_aside(path, error, "the scene is learned again")

    def write(self, result: Result, image: Array | None) -> None:
        if time.monotonic() >= self._due:
            self.end()

    def end(self) -> None:
        if not self._pipeline.detecting:
            self._due = time.monotonic() + SCENE_EVERY
            saved = state.save("scene", self._pipeline.learned(), self._settings)
            self._writing = in_background(lambda: write_state(self._path, saved))

    def close(self, complete: bool) -> None:
        if self._writing:
            self._writing.result()
