"""The top level of a config file."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from ..core import limits
from ..core.errors import InputError, unknown
from .presets import PRESETS
from .tables import (
    DetectorSettings,
    FlowSettings,
    ImmSettings,
    InputSettings,
    McmcSettings,
    MhtSettings,
    OcclusionSettings,
    OutputSettings,
    TrackletSettings,
)
from .spellings import address, checked_table, class_list, duration, positive, seconds, within

Point = tuple[float, float]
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
    points: tuple[Point, Point] = within(dataclasses.MISSING, -limits.COORDINATE)


@dataclass(frozen=True)
class Zone:
    """A polygon whose visits are timed, in the first frame's pixels or in a site's metres."""

    name: str
    points: tuple[Point, ...] = within(dataclasses.MISSING, -limits.COORDINATE)

    def __post_init__(self) -> None:
        if len(self.points) < 3:
            raise InputError(f"zone {self.name!r} needs at least three points")


@dataclass(frozen=True)
class Region:
    """A polygon in which nobody is reported, in the first frame's pixels."""

    points: tuple[Point, ...] = within(dataclasses.MISSING, -limits.COORDINATE)
    name: str = ""

    def __post_init__(self) -> None:
        if len(self.points) < 3:
            raise InputError("each of ignore needs at least three points")


@dataclass(frozen=True)
class SiteSettings:
    """`[site]`: how linked cameras share identities. Its lines and zones are in metres."""

    delay: float = within(4.0, 0, 60)  # how much longer results wait, for what other cameras see next
    memory: float = positive(120.0, 3600)  # how long someone whom no camera sees can be recognised
    lines: tuple[Line, ...] = ()
    zones: tuple[Zone, ...] = ()


@dataclass(frozen=True)
class Config:
    """All the settings of a run, checked. docs/config.md explains each."""

    tracker: Literal["mcmc", "tracklets", "imm", "mht", "occlusion"] = "mcmc"
    detector: Any = None  # a name, a file or a callable
    embedder: Any = None  # an ONNX file or a torch module
    detections: Any = None  # a file
    calibration: Any = None  # a file
    detect_every: int | None = within(None, 1)
    detect_hz: float | None = positive(None, limits.FPS)
    detect_budget: float | None = positive(None, limits.FPS)
    latency: float = within(5.0, 0, 120)
    fps: float | None = within(None, 0.01, limits.FPS)
    device: str = "auto"
    seed: int = within(0, 0, 2**63)
    live: bool = False  # play a file at its own speed
    boxes: Literal["body", "head"] | None = None  # what results hold; by default, what the detector finds
    classes: Any = None  # the names and numbers to track, as a tuple; by default, people
    start: float | None = within(None, 0, limits.SECONDS)  # of the part of a file to track
    end: float | None = positive(None, limits.SECONDS)
    embedding: InputSettings = InputSettings()
    ignore: tuple[Region, ...] = ()
    detection: DetectorSettings = DetectorSettings()
    flow: FlowSettings = FlowSettings()
    output: OutputSettings = OutputSettings()
    mcmc: McmcSettings = McmcSettings()
    tracklets: TrackletSettings = TrackletSettings()
    imm: ImmSettings = ImmSettings()
    mht: MhtSettings = MhtSettings()
    occlusion: OcclusionSettings = OcclusionSettings()
    lines: tuple[Line, ...] = ()
    zones: tuple[Zone, ...] = ()
    cameras: tuple[dict, ...] = ()  # each a `source`, a `name`, and any other key for that camera alone
    link: bool = False  # the cameras are one site
    offset: float = within(0.0, -limits.SECONDS * 10, limits.SECONDS * 10)  # added to a camera's times, at its site
    site: SiteSettings = SiteSettings()
    rotate: float | None = within(None, 1, limits.SECONDS)  # seconds between a stream's new files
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
        for rivals in (_SCHEDULES, ("detector", "detections")):  # a later choice replaces an earlier one
            if options.keys() & set(rivals):
                config = dataclasses.replace(config, **dict.fromkeys(rivals))  # type: ignore[arg-type]
        return checked_table(Config, config, options, "")
