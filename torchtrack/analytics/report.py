"""A camera's lines, zones and maps, as a folder of files."""

import contextlib
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from numpy import ndarray as Array

from ..core.results import Result
from ..geometry.boxes import Size
from ..io.outputs.partial_files import LineFile, csv_text, partial, stamped, write_whole
from ..io.outputs.sink import Sink
from ..io.sources.names import cell
from .tally import Tally, summary

VERSION = 1
# Each kind of event's file and columns.
TABLES = {
    "crossing": ("crossings.csv", ("line", "frame", "time", "id", "direction")),
    "visit": ("visits.csv", ("zone", "id", "entered", "left", "dwell")),
    "occupancy": ("occupancy.csv", ("zone", "frame", "time", "people")),
}
FILES = (*(name for name, _ in TABLES.values()), "summary.json", "trajectories.png", "heatmap.png")


class Report(Sink):
    """Writes the events of a `tally`, and at the end its totals. `stamp` goes into each file's name."""

    one_size = True
    tables: Mapping[str, tuple[str, Sequence[str]]] = TABLES

    def __init__(self, folder: Path, tally: Tally, size: Size | None, backdrop: Array | None, stamp: str = "") -> None:
        """Maps are drawn in a frame of `size`, if there is one."""
        from .maps import Maps

        self._folder = folder
        self._stamp = stamp
        self._tally = tally
        self._totals = tally.totals()
        self._maps = Maps(backdrop, size) if size else None
        self._files: dict[str, LineFile] = {}
        with contextlib.ExitStack() as undo:
            for kind, (name, columns) in self.tables.items():
                self._files[kind] = LineFile(stamped(folder / name, stamp), csv_text([[*columns, "version"]]))
                undo.callback(self._files[kind].close, False)
            undo.pop_all()

    def write(self, result: Result, image: Array | None) -> None:
        self._write_events()
        if self._maps:
            self._maps.update(result)

    def end(self) -> None:
        self._write_events()

    def _write_events(self) -> None:
        for kind, fields in self._tally.events:
            self._rows(kind, [list(fields.values())])
        self._totals = self._tally.totals()

    def _rows(self, kind: str, rows: Iterable[Sequence[Any]]) -> None:
        cells = ([*(cell(value) if isinstance(value, str) else value for value in row), VERSION] for row in rows)
        self._files[kind].write(csv_text(cells))

    def close(self, complete: bool) -> None:
        with contextlib.ExitStack() as closing:
            for file in self._files.values():
                closing.callback(file.close, complete)
        text = json.dumps({"version": VERSION, **summary(self._totals)}, ensure_ascii=False, indent=2)
        for name, data in {**(self._maps.pictures() if self._maps else {}), "summary.json": text.encode()}.items():
            path = stamped(self._folder / name, self._stamp)
            write_whole(path if complete else partial(path), data)
