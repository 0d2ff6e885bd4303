"""Running totals of lines and zones, and the events that change them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from numpy import ndarray as Array

from ..config.schema import Line, Zone
from ..core.results import Result
from ..geometry.boxes import Size
from ..io.outputs.sink import Sink
from .counting import LineCounter, Visit, ZoneCounter, named


class Event(NamedTuple):
    """A crossing, a visit that has ended, or a change of occupancy."""

    kind: str
    fields: dict[str, Any]  # the line's or zone's name first


class Tally(Sink):
    """Counts results. The sinks after it find each result's `events` here."""

    one_size = True

    def __init__(self, lines: Sequence[Line], zones: Sequence[Zone], size: Size | None = None) -> None:
        """With the frames' `size`, the shapes are taken as they are. Without, any that does not fit gets a warning."""
        self._lines = {line.name: named(LineCounter(*line.points), line.name, size) for line in lines}
        self._zones = {zone.name: named(ZoneCounter(zone.points), zone.name, size) for zone in zones}
        self._visits = {name: {"visits": 0, "dwell": 0.0, "peak": 0} for name in self._zones}
        self.events: list[Event] = []

    def write(self, result: Result, image: Array | None) -> None:
        self.events = []
        when = {"frame": result.index + 1, "time": round(result.time, 3)}
        for name, line in self._lines.items():
            for crossing in line.update(result):
                fields = {"line": name, **when, "id": crossing.id, "direction": crossing.direction}
                self.events.append(Event("crossing", fields))
        for name, zone in self._zones.items():
            before = zone.occupancy
            self._visited(name, zone.update(result))
            self._visits[name]["peak"] = max(self._visits[name]["peak"], zone.occupancy)
            if zone.occupancy != before:
                self.events.append(Event("occupancy", {"zone": name, **when, "people": zone.occupancy}))

    def end(self) -> None:
        self.events = []
        for name, zone in self._zones.items():
            self._visited(name, zone.flush())

    def _visited(self, name: str, visits: list[Visit]) -> None:
        for visit in visits:
            self._visits[name]["visits"] += 1
            self._visits[name]["dwell"] += visit.dwell
            times = {key: round(getattr(visit, key), 3) for key in ("entered", "left", "dwell")}
            self.events.append(Event("visit", {"zone": name, "id": visit.id, **times}))

    def totals(self) -> dict[str, Any]:
        """Each line's crossings by direction; each zone's visits, their seconds in all, its peak and who is present."""
        zones = {name: own | {"present": self._zones[name].occupancy} for name, own in self._visits.items()}
        return {"lines": {name: dict(line.counts) for name, line in self._lines.items()}, "zones": zones}

    def carry_on(self, totals: Mapping[str, Any]) -> None:
        """Start from the `totals` of an earlier run, for the lines and zones of the same names."""
        for name, line in self._lines.items():
            line.counts.update(totals["lines"].get(name, {}))
        for name, own in self._visits.items():
            own.update({key: value for key, value in totals["zones"].get(name, {}).items() if key in own})


def summary(totals: Mapping[str, Any]) -> dict[str, Any]:
    """A `Tally`'s totals as a report shows them. Dwell is in seconds."""
    zones = {}
    for name, own in totals["zones"].items():
        mean_dwell = round(own["dwell"] / max(own["visits"], 1), 2)
        zones[name] = {"visits": own["visits"], "mean_dwell": mean_dwell, "peak": own["peak"]}
    return {**totals, "zones": zones}
