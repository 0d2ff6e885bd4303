"""A camera's lines, zones and maps, as a summary and as a folder of files."""

import json
from pathlib import Path
from typing import Any

from numpy import ndarray as Array

from ..config import Config
from ..core.results import Result
from ..geometry.boxes import Size
from ..io.names import cell
from ..io.partial_files import LineFile, csv_text, partial, write_whole
from ..io.sink import Sink
from .counting import LineCounter, Visit, ZoneCounter

VERSION = 1
_TABLES = {
    "crossings": ("line", "frame", "time", "id", "direction"),
    "visits": ("zone", "id", "entered", "left", "dwell"),
    "occupancy": ("zone", "frame", "time", "people"),
}
FILES = (*(f"{name}.csv" for name in _TABLES), "summary.json", "trajectories.png", "heatmap.png")


class Report(Sink):
    """Counts a camera's lines and zones, and writes the report's files if there is a `folder`."""

    one_size = True

    def __init__(self, folder: Path | None, config: Config, size: Size, backdrop: Array | None) -> None:
        self._folder = folder
        self._files = {}
        self._maps = None
        self._lines = {line.name: LineCounter(*line.points) for line in config.lines}
        self._zones = {zone.name: ZoneCounter(zone.points) for zone in config.zones}
        self._totals = {name: {"visits": 0, "dwell": 0.0, "peak": 0} for name in self._zones}
        if folder:
            from .maps import Maps

            self._maps = Maps(backdrop, size)
            self._files = {
                name: LineFile(folder / f"{name}.csv", csv_text([[*columns, "version"]]))
                for name, columns in _TABLES.items()
            }

    def _row(self, table: str, name: str, *values: Any) -> None:
        if self._files:
            self._files[table].write(
                csv_text([[cell(name), *(round(v, 3) if isinstance(v, float) else v for v in values), VERSION]])
            )

    def _visited(self, name: str, visits: list[Visit]) -> None:
        for visit in visits:
            self._totals[name]["visits"] += 1
            self._totals[name]["dwell"] += visit.dwell
            self._row("visits", name, visit.id, visit.entered, visit.left, visit.dwell)

    def write(self, result: Result, image: Array | None) -> None:
        for name, line in self._lines.items():
            for crossing in line.update(result):
                self._row("crossings", name, result.index + 1, result.time, crossing.id, crossing.direction)
        for name, zone in self._zones.items():
            before = zone.occupancy
            self._visited(name, zone.update(result))
            self._totals[name]["peak"] = max(self._totals[name]["peak"], zone.occupancy)
            if zone.occupancy != before:
                self._row("occupancy", name, result.index + 1, result.time, zone.occupancy)
        if self._maps:
            self._maps.update(result)

    def summary(self) -> dict[str, Any]:
        """The totals so far, as `summary.json` holds them. Dwell is in seconds."""
        zones = {
            name: {
                "visits": total["visits"],
                "mean_dwell": round(total["dwell"] / max(total["visits"], 1), 2),
                "peak": total["peak"],
            }
            for name, total in self._totals.items()
        }
        return {"version": VERSION, "lines": {name: line.counts for name, line in self._lines.items()}, "zones": zones}

    def close(self, complete: bool) -> None:
        for name, zone in self._zones.items():
            self._visited(name, zone.flush())
        for file in self._files.values():
            file.close(complete)
        if self._folder and self._maps:
            summary = json.dumps(self.summary(), ensure_ascii=False, indent=2).encode()
            for name, data in {**self._maps.pictures(), "summary.json": summary}.items():
                write_whole(self._folder / name if complete else partial(self._folder / name), data)
