"""A config file as it was when it was read: its cameras, what is drawn on them, and its text with another drawing."""

import os
import stat
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

from ..config import Config, read_toml, with_file
from ..config.loading import VERSION
from ..config.rewriting import Key, comment_out, put
from ..core.errors import InputError
from ..core.redaction import redact
from ..core.text import decoded, encoding_of, from_file_name, read_bytes
from ..geometry.boxes import Size
from ..geometry.calibration import Calibration
from ..io.formats.calibration_files import read_calibration
from ..io.outputs.partial_files import write_whole
from ..io.sources.cameras import in_its_sequence, list_cameras
from ..io.sources.locations import is_stream, same_source
from .shapes import (
    OUTLINES,
    Drawing,
    Kind,
    Shape,
    ground_points_in,
    ground_table,
    of_kind,
    outlines_in,
    unused,
    whole_numbers,
)


class Camera(NamedTuple):
    """A source, and its settings as `track` would take them."""

    source: Any
    config: Config
    key: Key  # of its table in the file. A lone source has the top level, whose key is empty
    calibration: Calibration | None


class Document:
    """The file at `path` holding `data`, which is None if there is no such file.

    Its cameras are `sources`, or without any, those that it lists. A source that it lists has that camera's settings.
    """

    def __init__(self, path: Path, sources: Sequence[str], data: bytes | None) -> None:
        self.path = path
        self.data = data
        self._sources = sources
        self._text = f"version = {VERSION}\n" if data is None else decoded(data, path)
        config = with_file(Config(), path, text=self._text)
        self._values = read_toml(path, self._text)  # as they are written: `config` has resolved their paths
        listed = [table.get("source") for table in config.cameras]
        new = [source for source in sources if not any(same_source(source, other) for other in listed)]
        found = list_cameras(config, new)
        self.cameras: dict[str, Camera] = {}
        for place, (name, source, own) in enumerate(found[len(new) :] + found[: len(new)]):
            if not sources or any(same_source(source, other) for other in sources):
                own = in_its_sequence(own, source)
                calibration = None if own.calibration is None else read_calibration(own.calibration)
                key = ("cameras", place) if listed or len(new) > 1 else ()
                self.cameras[unused(redact(name), self.cameras)] = Camera(source, own, key, calibration)
        if not self.cameras:
            raise InputError("give a source to draw on, or a --config that lists cameras")
        points = ground_points_in({name: (own.config, own.calibration) for name, own in self.cameras.items()})
        self.drawing: Drawing = {name: outlines_in(own.config) + points[name] for name, own in self.cameras.items()}

    @classmethod
    def read(cls, path: Path, sources: Sequence[str]) -> Self:
        """The file as it is now."""
        return cls(path, sources, _contents(path))

    @property
    def outdated(self) -> bool:
        """Whether the file has changed since."""
        return _contents(self.path) != self.data

    def given(self, camera: str) -> Calibration | None:
        """A camera's calibration, unless that is made of ground points, which are part of the drawing."""
        return None if of_kind(self.drawing[camera], "ground") else self.cameras[camera].calibration

    def table(self, camera: str) -> Mapping[str, Any]:
        """What the file itself says of a camera, without what that inherits."""
        table: Any = self._values
        try:
            for step in self.cameras[camera].key:
                table = table[step]
        except LookupError:  # it is yet to be listed
            return {}
        return table

    def with_drawing(self, drawing: Drawing, sizes: Mapping[str, Size | None]) -> "Document":
        """The same with these shapes, on frames of these sizes. Nothing is written. An unusable drawing is refused."""
        text = self._text if self._text.endswith("\n") or not self._text else f"{self._text}\n"
        for name, camera in self.cameras.items():
            if camera.key and not self.table(name):
                text = put(text, camera.key, {"name": name, "source": self._spelt(camera.source)})
            try:
                shapes = drawing.get(name, self.drawing[name])
                for kind in OUTLINES:
                    text = self._with_outlines(text, name, kind, of_kind(shapes, kind))
                text = self._with_ground(text, name, of_kind(shapes, "ground"), sizes.get(name))
            except InputError as error:
                raise InputError(f"{name}: {error}" if len(self.cameras) > 1 else str(error)) from error
        if self.data and text.rstrip("\n") == self._text.rstrip("\n"):
            return self
        encoding = encoding_of(self.data or b"")
        if "\r\n" in (self.data or b"").decode(encoding):
            text = text.replace("\n", "\r\n")
        return Document(self.path, self._sources, text.encode(encoding))

    def write(self, path: Path) -> None:
        """Put it at `path` in one step, through any link. It keeps its permissions; a new one hides its passwords."""
        assert self.data is not None
        mode = 0o600 if redact(self._text) != self._text else None
        if self.path.exists():
            mode = stat.S_IMODE(self.path.stat().st_mode)
        write_whole(path.resolve(), self.data, durable=True, mode=mode)

    def _spelt(self, source: str) -> str:
        """A source as the file must name it: relative to its folder if it is in there, and else in full."""
        if is_stream(source):
            return source
        path, folder = Path(os.path.abspath(source)), Path(os.path.abspath(self.path)).parent
        inside = path.is_relative_to(folder) and not path.name.isdigit()  # a number would be a webcam's
        return from_file_name((path.relative_to(folder) if inside else path).as_posix())

    def _with_outlines(self, text: str, camera: str, kind: Kind, shapes: list[Shape]) -> str:
        before, key = of_kind(self.drawing[camera], kind), (*self.cameras[camera].key, kind)
        if shapes == before:
            return text
        if kind != "ignore" and not all(shape.name.strip() for shape in shapes):
            raise InputError(f"one of the {kind} has no name")
        Config().updated({kind: [_entry(shape) for shape in shapes]})
        if kind not in self.table(camera):  # any that it has are inherited, and stay as they are for the others
            before = []
        successors, added = _successors(before, shapes)
        for place, (old, new) in reversed(list(enumerate(zip(before, successors, strict=True)))):
            if not new:
                text = put(text, (*key, place), None)
            for field in ("name", "points"):
                if new and getattr(new, field) != getattr(old, field):
                    text = put(text, (*key, place, field), _entry(new).get(field))
        for place, new in enumerate(added, len(shapes) - len(added)):
            text = put(text, (*key, place), _entry(new))
        inherits = self.cameras[camera].key and self._values.get(kind)
        return put(text, key, []) if inherits and not shapes else text

    def _with_ground(self, text: str, camera: str, points: list[Shape], size: Size | None) -> str:
        if points == of_kind(self.drawing[camera], "ground"):
            return text
        key, own = (*self.cameras[camera].key, "calibration"), self.table(camera).get("calibration")
        if not points and self.cameras[camera].key and "calibration" in self._values:
            raise InputError("without ground points it would take the calibration at the top of the file; remove that")
        table = ground_table(points, size) if points else None
        if not (isinstance(own, dict) and "image" in own):
            return put(text if own is None else comment_out(text, key), key, table)
        if table:
            for field in [field for field in table if table[field] != own.get(field)]:
                text = put(text, (*key, field), table[field])
            return text
        return put(text, key, None)


def _contents(path: Path) -> bytes | None:
    return read_bytes(path) if os.path.exists(path) else None


def _entry(shape: Shape) -> dict[str, Any]:
    """A line, a zone or an ignored region as a config has it."""
    return ({"name": shape.name} if shape.name else {}) | {"points": [whole_numbers(own) for own in shape.points]}


def _successors(before: Sequence[Shape], after: Sequence[Shape]) -> tuple[list[Shape | None], list[Shape]]:
    """What each shape has become, so that it keeps its place and its comments in the file; and the new shapes."""
    successors: list[Shape | None] = [None] * len(before)
    left = list(after)
    for mark in (lambda own: own, lambda own: own.name or object(), lambda own: own.points, lambda _: None):
        for place, old in enumerate(before):
            if not successors[place] and (new := next((own for own in left if mark(own) == mark(old)), None)):
                successors[place] = new
                left.remove(new)
    return successors, left
