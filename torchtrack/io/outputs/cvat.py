"""Results as CVAT's XML for video, version 1.1."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple
from xml.sax.saxutils import escape, quoteattr

from numpy import ndarray as Array

from ...core.results import Result
from ...geometry.boxes import Size
from .partial_files import LineFile, partial, publish, writing
from .sink import Sink

_HEAD = '<?xml version="1.0" encoding="utf-8"?>\n<annotations>\n  <version>1.1</version>\n'
_FOOT = "</annotations>\n"
_END = "  </track>\n"
_PIECE = 1.0  # seconds of boxes that wait in memory


@dataclass
class _Run:
    """One person's boxes in consecutive frames."""

    first: int
    boxes: list[list[float]] = field(default_factory=list)


class _Piece(NamedTuple):
    """A run that has been written: its frames, its last box, and the bytes of its `<box>` elements."""

    first: int
    stop: int
    last: list[float]
    offset: int
    length: int


def _box(frame: int, box: list[float], outside: bool = False) -> str:
    edges = 'xtl="{:.2f}" ytl="{:.2f}" xbr="{:.2f}" ybr="{:.2f}"'.format(*box)
    return f'    <box frame="{frame}" keyframe="1" outside="{outside:d}" occluded="0" {edges} z_order="0"/>\n'


class CvatFile(Sink):
    """Writes a track for each identity. CVAT carries a track on until a box says that it is `outside`.

    The format goes by person and results come by frame. So the partial file gets short tracks as they come, and is
    whole XML after each. Closing joins them.
    """

    def __init__(self, path: Path, label: Callable[[int], str], cut: Callable[[], bool]) -> None:
        """`label` names a class. `cut` says, at the end, whether the source goes on past the last result."""
        self._path = path
        self._label = label
        self._cut = cut
        self._file = LineFile(path, _HEAD, _FOOT)
        self._runs: dict[int, _Run] = {}
        self._pieces = defaultdict[int, list[_Piece]](list)
        self._labels: dict[int, str] = {}
        self._size: Size | None = None
        self._frames = 0
        self._flushed = 0.0  # seconds

    def write(self, result: Result, image: Array | None) -> None:
        people = {identity: row for row, identity in enumerate(result.ids.tolist())}
        boxes, classes = result.boxes.tolist(), result.classes.tolist()
        broken = result.index != self._frames or result.time - self._flushed >= _PIECE
        self._flush([identity for identity in self._runs if broken or identity not in people])
        if broken:
            self._flushed = result.time
        for identity, row in people.items():
            self._labels[identity] = self._label(classes[row])
            self._runs.setdefault(identity, _Run(result.index)).boxes.append(boxes[row])
        self._size = self._size or result.size
        self._frames = result.index + 1

    def _start(self, identity: int) -> str:
        return f'  <track id="{identity}" label={quoteattr(self._labels[identity])} source="auto">\n'

    def _flush(self, identities: list[int]) -> None:
        for identity in identities:
            run = self._runs.pop(identity)
            start, stop = self._start(identity), run.first + len(run.boxes)
            boxes = "".join(_box(frame, box) for frame, box in enumerate(run.boxes, run.first))
            piece = _Piece(run.first, stop, run.boxes[-1], self._file.length + len(start.encode()), len(boxes))
            self._file.write(start + boxes + _box(stop, run.boxes[-1], outside=True) + _END)
            self._pieces[identity].append(piece)

    def close(self, complete: bool) -> None:
        try:
            self._flush(list(self._runs))
        finally:
            self._file.close(False)
        pieces, joined = partial(self._path), partial(partial(self._path))
        with writing(self._path):
            try:
                with pieces.open("rb") as source, joined.open("wb") as target:
                    target.writelines(self._joined(source, self._cut() or not complete))
                joined.replace(pieces)
            finally:
                joined.unlink(missing_ok=True)
            if complete:
                publish(self._path, durable=True)

    def _joined(self, source: BinaryIO, cut: bool) -> Iterator[bytes]:
        """CVAT refuses a box past a video's last frame, even one that is `outside`."""
        yield (_HEAD + self._meta()).encode()
        for identity, pieces in sorted(self._pieces.items()):
            yield self._start(identity).encode()
            for piece, following in zip(pieces, [*pieces[1:], None], strict=True):
                source.seek(piece.offset)
                yield source.read(piece.length)
                if following.first > piece.stop if following else cut or piece.stop < self._frames:
                    yield _box(piece.stop, piece.last, outside=True).encode()
            yield _END.encode()
        yield _FOOT.encode()

    def _meta(self) -> str:
        labels = "".join(f"<label><name>{escape(name)}</name></label>" for name in sorted(set(self._labels.values())))
        height, width = self._size or (0, 0)
        size = f"<original_size><width>{width}</width><height>{height}</height></original_size>" if width else ""
        task = f"<size>{self._frames}</size><mode>interpolation</mode><labels>{labels}</labels>{size}"
        return f"  <meta><task>{task}</task></meta>\n"
