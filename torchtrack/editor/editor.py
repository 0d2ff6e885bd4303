"""Opens and saves a config's drawing for the page, and keeps its cameras' clips tracked."""

import contextlib
import itertools
import logging
import os
import shlex
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.redaction import redact
from ..core.text import from_file_name
from ..io.formats.calibration_files import calibration_files
from ..jobs.job import check_paths
from .clips import Clip, span
from .document import Document
from .shapes import KINDS, Drawing, merged, of_kind
from .tracking import Take, for_tracking, track

log = logging.getLogger("torchtrack")
_IDLE = 0.1  # seconds between looks for work


class Outdated(InputError):
    """The file is no longer the one that the drawing began from."""


class Editor:
    """A config and its cameras. The page's requests come on any thread, while `run` does the slow work.

    Args:
        path: of the config, which need not exist.
        sources: to draw on; if there are none, the config's cameras.
        start: of the clips, in seconds.
        end: of the clips, in seconds.
    """

    def __init__(
        self, path: Path, sources: Sequence[str], start: float | None = None, end: float | None = None
    ) -> None:
        self._sources = sources
        self._span = start, end
        self._lock = threading.Lock()
        self._revision = 0  # counts the versions of the file that have been seen
        self._unsaved: Drawing | None = None
        self.takes: dict[str, Take] = {}
        self.document = Document.read(path, sources)
        check_paths([path], [])
        if os.path.exists(path) and not os.access(path, os.W_OK):
            raise InputError(f"cannot write {path}: it is read-only")
        self._adopt(self.document)
        if all(take.error for take in self.takes.values()):
            raise InputError(f"none of the cameras in {path} can be read")

    def _adopt(self, document: Document, retry: bool = False) -> None:
        """Go on with this version of the file. A file's clip is tracked again if its settings have changed."""
        takes = {}
        for name, camera in document.cameras.items():
            start, end = span(camera.config, *self._span)
            old = self.takes.get(name)
            clip = Clip(camera.source, start, end, camera.config.fps)
            if old and old.clip.shows_the_same(clip) and not (retry and old.error):
                clip = old.clip
            takes[name] = take = Take(name, clip, for_tracking(camera.config, clip))
            if old and old.clip is clip and (clip.stream or old.config == take.config):
                takes[name] = old
            elif not (clip.stream or clip.size):
                try:
                    clip.begin()
                except InputError as error:
                    if self._sources and not self.takes:  # on the command line, where it can be mended at once
                        raise
                    clip.unread = False
                    take.fail(error)
        if takes != self.takes:  # a site's cameras are tracked all together
            linked = [own for own in takes.values() if own.config.link and not (own.clip.stream or own.error)]
            takes |= {own.name: Take(own.name, own.clip, own.config) for own in linked}
        for name, old in self.takes.items():
            old.dropped = takes.get(name) is not old
        self._revision += document.data != self.document.data
        self.document, self.takes = document, takes

    def run(self, stop: threading.Event) -> None:
        """Read and track clips, now and whenever the file asks for others, until `stop` is set."""
        reader = threading.Thread(target=self._read, args=[stop], name="torchtrack-stills")
        reader.start()
        try:
            while not stop.wait(_IDLE):
                if takes := [take for take in self.takes.values() if take.state == "waiting"]:
                    self._track(takes, stop)
        finally:
            stop.set()
            reader.join()
            if self._unsaved:
                self._rescue(self._unsaved)

    def _rescue(self, drawing: Drawing) -> None:
        """Make a `copy` with as much of a drawing as can be saved."""
        log.warning("the page has changes that were not saved, so they go into a copy")
        usable = dict(self.document.drawing)
        for camera, kind in itertools.product(usable.keys() & drawing.keys(), KINDS):
            shapes = [shape for shape in usable[camera] if shape.kind != kind] + of_kind(drawing[camera], kind)
            try:
                self._with({camera: shapes})
                usable[camera] = shapes
            except InputError as error:
                log.warning("leaving out the changes to %s: %s", kind, error)
        self.copy(usable)

    def _track(self, takes: list[Take], stop: threading.Event) -> None:
        try:
            track(takes, stop)
        except InputError as error:  # of the device or the site, and so of them all
            for take in takes:
                take.fail(error)

    def _read(self, stop: threading.Event) -> None:
        while not stop.wait(_IDLE):
            if clips := [take.clip for take in self.takes.values() if take.clip.unread]:
                clip = max(clips, key=lambda own: own.wanted)
                clip.unread = False
                with contextlib.suppress(InputError):  # tracking meets the same fault, and tells of it
                    clip.read(stop)

    def open(self, base: Drawing, drawing: Drawing) -> dict[str, Any]:
        """Read the file anew. The answer's `drawing` is the file's, with the changes from `base` to `drawing`."""
        with self._lock:
            document = Document.read(self.document.path, self._sources)
            drawing = merged(base, drawing, document.drawing)
            self._adopt(document, retry=True)
            return self._opened() | {"drawing": drawing}

    def save(self, revision: int, drawing: Drawing) -> dict[str, Any]:
        """Write the drawing into the file, unless that has changed since the page was given `revision`."""
        with self._lock:
            path = self.document.path
            document = self._with(drawing) if revision == self._revision else None
            if not document or self.document.outdated:
                raise Outdated(f"{from_file_name(path.name)} has changed since this page read it")
            if document is not self.document:
                document.write(path)
                log.info("saved %s", path)
                self._adopt(document)
            self._unsaved = None
            return self._opened()

    def keep(self, drawing: Drawing | None) -> None:
        """Note the page's drawing while that is not saved. If the editor stops first, it makes a `copy`."""
        self._unsaved = drawing

    def copy(self, drawing: Drawing) -> dict[str, Any]:
        """Write the file as it was last read, with the drawing, under a new name beside it."""
        with self._lock:
            path = self.document.path
            names = (path.with_stem(f"{path.stem}.drawn{n if n > 1 else ''}") for n in itertools.count(1))
            self._with(drawing).write(free := next(name for name in names if not os.path.lexists(name)))
            log.info("saved %s", free)
            self._unsaved = None
            return {"file": from_file_name(free.name)}

    def _with(self, drawing: Drawing) -> Document:
        return self.document.with_drawing(drawing, {name: take.clip.size for name, take in self.takes.items()})

    def _opened(self) -> dict[str, Any]:
        document = self.document
        cameras = [
            {"name": name, "calibration": self._given_name(name), "command": self._command(name)}
            for name in document.cameras
        ]
        file = from_file_name(document.path.name)
        return {"file": file, "revision": self._revision, "cameras": cameras, "saved": document.drawing}

    def _given_name(self, camera: str) -> str | None:
        if not self.document.given(camera):
            return None
        files = calibration_files(self.document.cameras[camera].config.calibration)
        return from_file_name(" and ".join(file.name for file in files)) or "the config"

    def _command(self, camera: str) -> str | None:
        """What gives the counts of a camera's clip, once the drawing is saved. Nothing does for a stream."""
        document, clip = self.document, self.takes[camera].clip
        own = document.table(camera) if document.cameras[camera].key else {}
        config = document.cameras[camera].config
        if clip.stream or any(key in own and getattr(config, key) != getattr(clip, key) for key in ("start", "end")):
            return None
        source = [] if document.cameras[camera].key else [str(clip.source)]
        part = ["--start", f"{clip.start:.10g}"] * (clip.start != (config.start or 0)) + ["--end", f"{clip.end:.10g}"]
        words = ["torchtrack", "track", *source, "--config", str(document.path), *part, "--report", "report"]
        return redact(from_file_name(shlex.join(words)))
