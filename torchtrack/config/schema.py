"""The top level of a config file."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, StrictBool, with_config

from ..core import limits
from ..core.errors import InputError, unknown
from . import tables
from .checking import checked, positive, within
from .presets import PRESETS
from .spellings import address, class_list, duration, seconds

TrackerName = Literal["mcmc", "tracklets", "imm", "mht", "occlusion"]
Coordinate = Annotated[float, within(-limits.COORDINATE, limits.COORDINATE)]
Point = tables.Two[Coordinate]
_OFFSET = 10 * limits.SECONDS
_SCHEDULES = ("detect_every", "detect_hz", "detect_budget")
_SPELLINGS: dict[str, Callable[[Any], Any]] = {
    "device": str,
    "classes": class_list,
    "start": seconds,
    "end": seconds,
    "rotate": duration,
    "metrics": address,
}


@dataclass(frozen=True)
class Line:
    """A line whose crossings are counted, in the first frame's pixels or in a site's metres."""

    name: str
    points: tuple[Point, Point]


@dataclass(frozen=True)
class Zone:
    """A polygon whose visits are timed, in the first frame's pixels or in a site's metres."""

    name: str
    points: tuple[Point, ...]

    def __post_init__(self) -> None:
        if len(self.points) < 3:
            raise InputError(f"zone {self.name!r} needs at least three points")


@dataclass(frozen=True)
class Region:
    """A polygon in which nobody is reported, in the first frame's pixels."""

    points: tuple[Point, ...]
    name: str = ""

    def __post_init__(self) -> None:
        if len(self.points) < 3:
            raise InputError("each of ignore needs at least three points")


@dataclass(frozen=True)
class SiteSettings:
    """`[site]`: how linked cameras share identities. Its lines and zones are in metres."""

    delay: Annotated[float, within(0, 60)] = 4.0  # how much longer results wait, for what other cameras see next
    memory: Annotated[float, positive(3600)] = 120.0  # how long someone whom no camera sees can be recognised
    lines: tuple[Line, ...] = ()
    zones: tuple[Zone, ...] = ()


@with_config(ConfigDict(extra="forbid"))
@dataclass(frozen=True)
class Config:
    """All the settings of a run, checked. docs/config.md explains each."""

    tracker: TrackerName = "mcmc"
    detector: Any = None  # a name, a file or a callable
    embedder: Any = None  # an ONNX file, hf:OWNER/NAME, timm:NAME or a torch module
    detections: Any = None  # a file
    calibration: Any = None  # a file
    detect_every: Annotated[int, within(1)] | None = None
    detect_hz: Annotated[float, positive(limits.FPS)] | None = None
    detect_budget: Annotated[float, positive(limits.FPS)] | None = None
    search_hz: Annotated[float, positive(limits.FPS)] | None = None
    latency: Annotated[float, within(0, 120)] = 5.0
    fps: Annotated[float, within(0.01, limits.FPS)] | None = None
    device: str = "auto"
    seed: Annotated[int, within(0, 2**63)] = 0
    live: StrictBool = False  # play a file at its own speed
    boxes: Literal["body", "head"] | None = None  # what results hold; by default, what the detector finds
    classes: Any = None  # the names and numbers to track, as a tuple; by default, people
    start: Annotated[float, within(0, limits.SECONDS)] | None = None  # of the part of a file to track
    end: Annotated[float, positive(limits.SECONDS)] | None = None
    embedding: tables.InputSettings = tables.InputSettings()
    ignore: tuple[Region, ...] = ()
    detection: tables.DetectorSettings = tables.DetectorSettings()
    flow: tables.FlowSettings = tables.FlowSettings()
    output: tables.OutputSettings = tables.OutputSettings()
    mcmc: tables.McmcSettings = tables.McmcSettings()
    tracklets: tables.TrackletSettings = tables.TrackletSettings()
    imm: tables.ImmSettings = tables.ImmSettings()
    mht: tables.MhtSettings = tables.MhtSettings()
    occlusion: tables.OcclusionSettings = tables.OcclusionSettings()
    lines: tuple[Line, ...] = ()
    zones: tuple[Zone, ...] = ()
    cameras: tuple[dict, ...] = ()  # each a `source`, a `name`, and any other key for that camera alone
    link: StrictBool = False  # the cameras are one site
    offset: Annotated[float, within(-_OFFSET, _OFFSET)] = 0.0  # added to a camera's times, at its site
    site: SiteSettings = SiteSettings()
    rotate: Annotated[float, within(1, limits.SECONDS)] | None = None  # seconds between a stream's new files
    metrics: Any = None  # the host and port to serve them on

    def __post_init__(self) -> None:
        if sum(getattr(self, name) is not None for name in _SCHEDULES) > 1:
            raise InputError("give only one of detect_every, detect_hz and detect_budget")
        if self.detector is not None and self.detections is not None:
            raise InputError("give either a detector or recorded detections, not both")
        if self.end is not None and self.end <= (self.start or 0):
            raise InputError(f"end must come after start, but they are {self.end:g} s and {self.start or 0:g} s")
        if self.flow.window % 2 == 0:
            raise InputError(f"flow.window must be odd, not {self.flow.window}")
        for kind, shapes in (
            ("lines", self.lines),
            ("zones", self.zones),
            ("lines", self.site.lines),
            ("zones", self.site.zones),
        ):
            if len({shape.name for shape in shapes}) < len(shapes):
                raise InputError(f"two {kind} have the same name")
        for line in self.lines + self.site.lines:
            if line.points[0] == line.points[1]:
                raise InputError(f"line {line.name!r} needs two different points")

    def updated(self, options: Mapping[str, Any]) -> "Config":
        """Apply a preset, if `options` names one, and then the rest. None leaves a value as it is."""
        options = {name: value for name, value in options.items() if value is not None}
        config = self
        if (preset := options.pop("preset", None)) is not None:
            if not isinstance(preset, str) or preset not in PRESETS:
                raise unknown("preset", preset, PRESETS)
            config = config.updated(PRESETS[preset])
        for name, parse in _SPELLINGS.items():
            if name in options:
                options[name] = parse(options[name])
        values = dict(vars(config))
        for rivals in (_SCHEDULES, ("detector", "detections")):  # a later choice replaces an earlier one
            if options.keys() & set(rivals):
                values |= dict.fromkeys(rivals)
        for name, value in options.items():
            changes_table = isinstance(value, Mapping) and dataclasses.is_dataclass(values.get(name))
            values[name] = {**vars(values[name]), **value} if changes_table else value
        return checked(Config, values)
