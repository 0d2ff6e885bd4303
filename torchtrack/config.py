"""Everything that a run can be told, from a TOML file, keyword arguments or flags."""

import dataclasses
import json
import os
import tomllib
import types
import typing
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal

from . import limits
from .errors import InputError, unknown
from .io.text import read_text
from .settings import (
    PRESETS,
    DetectorSettings,
    FlowSettings,
    ImmSettings,
    McmcSettings,
    MhtSettings,
    OcclusionSettings,
    OutputSettings,
    TrackletSettings,
    positive,
    within,
)

VERSION = 1
Point = tuple[float, float]
_PATHS = ("detections", "calibration", "embedder", "detector", "source")  # relative to the file that names them


@dataclass(frozen=True)
class Line:
    name: str
    points: tuple[Point, Point] = within(dataclasses.MISSING, -limits.COORDINATE)


@dataclass(frozen=True)
class Zone:
    name: str
    points: tuple[Point, ...] = within(dataclasses.MISSING, -limits.COORDINATE)

    def __post_init__(self) -> None:
        if len(self.points) < 3:
            raise InputError(f"zone {self.name!r} needs at least three points")


@dataclass(frozen=True)
class Config:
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

    def __post_init__(self) -> None:
        if sum(getattr(self, name) is not None for name in _SCHEDULES) > 1:
            raise InputError("give only one of detect_every, detect_hz and detect_budget")
        if self.detector is not None and self.detections is not None:
            raise InputError("give either a detector or recorded detections, not both")
        if self.flow.window % 2 == 0:
            raise InputError(f"flow.window must be odd, not {self.flow.window}")
        for kind, shapes in (("lines", self.lines), ("zones", self.zones)):
            if len({shape.name for shape in shapes}) < len(shapes):
                raise InputError(f"two {kind} have the same name")
        for line in self.lines:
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
        if "device" in options:
            options["device"] = str(options["device"])
        for rivals in (_SCHEDULES, ("detector", "detections")):  # a later choice replaces an earlier one
            if options.keys() & set(rivals):
                config = dataclasses.replace(config, **dict.fromkeys(rivals))  # type: ignore[arg-type]
        return _table(Config, config, options, "")


_SCHEDULES = ("detect_every", "detect_hz", "detect_budget")


def _table(kind: Any, current: Any, values: Any, prefix: str) -> Any:
    if not isinstance(values, Mapping):
        raise InputError(f"{prefix.rstrip('.')} must be a table, not {values!r}")
    fields, changes = {field.name: field for field in dataclasses.fields(kind)}, {}
    for name, value in values.items():
        if name not in fields:
            raise unknown(
                "setting", f"{prefix}{name}", [prefix + known for known in fields] + ["preset"] * (not prefix)
            )
        field = fields[name]
        changes[name] = _value(
            field.type, getattr(current, name, None), value, prefix + name, field.metadata.get("range")
        )
    if current is not None:
        return dataclasses.replace(current, **changes)
    if missing := fields.keys() - changes.keys():
        raise InputError(f"each of {prefix.rstrip('.')} needs {' and '.join(sorted(missing))}")
    return kind(**changes)


def _value(kind: Any, current: Any, value: Any, name: str, bounds: tuple[float, float] | None) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if kind is Any:
        return value
    if dataclasses.is_dataclass(kind):
        return _table(kind, current, value, name + ".")
    if origin in (types.UnionType, typing.Union):
        return None if value is None else _value(arguments[0], current, value, name, bounds)
    if origin is Literal:
        if value not in arguments:
            raise unknown(name, value, arguments)
        return value
    if origin is tuple:
        if not isinstance(value, list | tuple) or (... not in arguments and len(value) != len(arguments)):
            raise InputError(
                f"{name} must be a list{'' if ... in arguments else f' of {len(arguments)}'}, not {value!r}"
            )
        return tuple(_value(arguments[0], None, item, name, bounds) for item in value)
    expected, words = {
        float: (Real, "a number"),
        int: (Integral, "a whole number"),
        bool: (bool, "true or false"),
        str: (str, "text"),
        dict: (Mapping, "a table"),
    }[kind]
    if not isinstance(value, expected) or isinstance(value, bool) != (kind is bool):
        raise InputError(f"{name} must be {words}, not {value!r}")
    if bounds and not bounds[0] <= typing.cast(float, value) <= bounds[1]:
        low = "above 0" if bounds[0] == 1e-9 else f"at least {bounds[0]:g}"
        raise InputError(f"{name} must be {low} and at most {bounds[1]:g}, not {value!r}")
    return kind(value)


def read_toml(path: Path) -> dict[str, Any]:
    """Read one of our TOML files and check its version. A file without one is version 1."""
    try:
        values = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error
    if (version := values.pop("version", 1)) != VERSION:
        raise InputError(f"{path} has version {version!r}; this torchtrack reads version {VERSION}")
    return values


def load(file: str | os.PathLike[str] | Config | None = None, **options: Any) -> Config:
    """Start from the defaults, then apply the file, then `options`."""
    if file is None or isinstance(file, Config):
        return (file or Config()).updated(options)
    path = Path(file)
    values = read_toml(path)
    cameras = values.get("cameras")
    for table in [values, *(cameras if isinstance(cameras, list) else [])]:
        for key in _PATHS:
            name = table.get(key) if isinstance(table, dict) else None
            if isinstance(name, str) and not name.isdigit() and os.path.exists(path.parent / name):
                table[key] = str(path.parent / name)
    if preset := options.pop("preset", None):
        values["preset"] = preset
    try:
        config = Config().updated(values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return config.updated(options)


def cameras(config: Config, sources: list[Any]) -> list[tuple[str, Any, Config]]:
    """The name, source and settings of each of `sources` and of each camera that `config` lists."""
    from .io.names import file_name, source_names

    tables = [{"source": source} for source in sources] + [dict(table) for table in config.cameras]
    if any("source" not in table for table in tables):
        raise InputError("each of cameras needs a source")
    found, taken = [], set()
    for table, default in zip(tables, source_names([table["source"] for table in tables]), strict=True):
        name, source = str(table.pop("name", default)), table.pop("source")
        if file_name(name).casefold() in taken:
            raise InputError(f"two cameras have the name {name!r}")
        if shared := table.keys() & {"device", "cameras"}:
            raise InputError(f"camera {name!r} cannot set {shared.pop()}, which all cameras share")
        taken.add(file_name(name).casefold())
        found.append((name, source, dataclasses.replace(config, cameras=()).updated(table)))
    return found


def dumps(config: Config, tables: tuple[str, ...]) -> str:
    """Write the named tables in full, so that the file means the same whatever later defaults are."""
    lines = [f"version = {VERSION}"]
    for table in tables:
        values = dataclasses.asdict(getattr(config, table))
        lines += ["", f"[{table}]", *(f"{k} = {json.dumps(v)}" for k, v in values.items() if v is not None)]
    return "\n".join(lines) + "\n"
