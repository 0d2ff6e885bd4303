"""Migrates states of version 1, which were dumps of objects by class and attribute name.

They are read as plain data. The names and numbers below are the first format's, and stay as they are whatever becomes
of the code.
"""

import ast
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from .fields import pack

Record = dict[str, Any]

# By class: the attributes that are kept, as `old` or `old:new` without leading underscores, and those that are not.
_CLASSES = {
    "Pipeline": (
        "final:results window first_open frame_gap smoother:identities tracker flow requested:scans schedule novelty "
        "intake association:surroundings view scene confidence",
        "resources config live models calibration heads scans looks silence",
    ),
    "Window": ("size frames observations now scans scan_time interval noise_scale", "fps"),
    "Table": ("base:first rows", ""),
    "Result": ("index time ids boxes scores ground speeds camera classes detection size certainty utc", ""),
    "Smoother": ("retired highest", "doubt_power calibration name settings heads ignored with_hindsight online"),
    "Schedule": ("last credit credited", "every slack chosen adaptive period first phase slowdown"),
    "Novelty": ("reference explained lost", ""),
    "Intake": ("heads", "classes warned told_of_units"),
    "HeadBoxes": ("boxes head_like heads_named bodies_named as_heads", "config prefix warned"),
    "Association": ("fixtures lighting", "tracker window pending"),
    "Fixtures": ("places time", ""),
    "Lighting": ("colours colourless", ""),
    "Scan": (
        "frame time boxes scores shapes kinds classes detections rows described embedded surroundings volume "
        "calibrated",
        "colours confidence bundles features embeddings",
    ),
    "PendingCopy": ("array", ""),
    "Confidence": ("scale:scores log_heights perspective", "settings"),
    "ScoreScale": ("bests plausible low top high even_odds scans", "least_top"),
    "Perspective": ("seen:people unfitted plane centre doubt:covariance spread", "least_spread size reach"),
    "View": ("memory", "size calibration dense time"),
    "SceneMemory": ("background empty time", "size weighs"),
    "Background": ("samples sampled", "image"),
    "_Scene": ("perspectives background scans", ""),
    "_Memory": ("mixture perspective time frames", ""),
    "Zoom": ("scale people scans empty_scans", "least steps"),
    "Flow": (
        "ring bundles egomotion:camera_motion reached due thumbnail lost",
        "window settings span scale points thumbnails relieved lag",
    ),
    "Ring": ("first newest saved:frames", "arena length"),
    "Bundles": ("base:first rows paths centres", "span"),
    "EgomotionGrid": ("points people shift stale", "count cells"),
    "McmcTracker": (
        "nodes features:appearance cues issued:identities estimate_noise:noise camera:camera_motion revised",
        "compared",
    ),
    "Cue": ("start parts width sums", "stop weight balance"),
    "NoiseEstimator": ("samples", ""),
    "BoxEgomotion": ("variance frame", ""),
    "TrackletsTracker": ("volume sites random issued:identities", ""),
    "Volume": ("model:scores scans:windows detections", "settings length"),
    "ObservationModel": ("sums", "prior"),
    "Labeller": ("tracks identities", "observations"),
    "ImmTracker": ("labeller:labels tracks", ""),
    "MhtTracker": ("labeller:labels leaves people marked", ""),
    "People": ("people abandoned", "settings labeller"),
    "OcclusionTracker": ("labeller:labels tracks ended:lost linking models:histograms", ""),
    "LinkModel": ("random samples variances", "memory"),
    "LineCounter": ("margin counts sides:people", "shape start length axes"),
    "ZoneCounter": ("margin occupancy open:visits outside", "shape polygon"),
    "Visit": ("id entered left", ""),
}
_OF_ANY_TRACKER = "config window calibration min_confidence settings descriptor memory flow"
_AS_THEY_ARE = "Columns ClassFilter Silence Descriptor DetectorSettings Polygon Homography Pinhole Fisheye Tsai"
# A table of tracks had no columns until it had rows. Their types are NumPy's.
_COLUMNS = {
    ("ImmTracker", "tracks"): "means=3,11,f8 covariances=3,11,11,f8 modes=3,f8 height=f8 feature=0,f4 born=f8 seen=f8 "
    "number=i8 identity=i8",
    ("MhtTracker", "leaves"): "mean=8,f8 covariance=8,8,f8 score=f8 path=0,i8 feature=0,f4 origin=4,f8 tree=i8 born=f8 "
    "seen=f8",
    ("People", "people"): "identity=i8 tree=i8 carrier=i8 shape=4,f8 group=2,f8 seen=f8 placed=f8 trained=f8 "
    "vectors=0,0,f4 alphas=0,f4 offset=f4 samples=f4",
    ("OcclusionTracker", "tracks"): "mean=8,f8 covariance=8,8,f8 unit=f8 box=4,f8 model=0,0,f4 origin=6,f8 "
    "trail=32,6,f8 seen=f8 hits=f8 rate=f8 number=i8 identity=i8",
    ("OcclusionTracker", "lost"): "last=6,f8 model=0,0,f4 identity=i8",
}
_FAMILIES = {
    "HogDetector": "hog",
    "BackgroundDetector": "background",
    "OnnxDetector": "onnx",
    "JoinedDetector": "joined",
}
# Version 1 held every setting. One that differs from these is one that the user chose; any other default was None.
_DEFAULTS: dict[str, Record] = {
    "": dict(tracker="mcmc", latency=5.0, seed=0, ignore=()),
    "flow": dict(
        enabled=True, seconds=4.0, columns=3, rows=5, width=0.55, top=0.05, bottom=0.6, height=70.0, levels=2, window=9,
        tolerance=1.0, residual=20.0, stray=0.15, quorum=3, refresh=0.25, overlap=0.45, handover=1, camera_motion=True,
    ),
    "output": dict(
        diffusion=(0.001, 0.0005, 0.0005, 0.002), acceleration=(0.04, 0.004, 0.001, 0.001),
        speed=(0.3, 0.02, 0.01, 0.01), drift=0.002, spread=0.12, context=1.0, max_gap=3.0, reach=0.25, follow=0.15,
        coast=0.0, live_coast=0.2, inside=0.7, aspect=0.38, aspect_pull=0.3,
    ),
    "detection": dict(
        scale_step=1.1, perspective=True, foreground=True, context=True,
    ),
    "mcmc": dict(
        noise=(0.03, 0.035, 0.06, 0.12), diffusion=(0.003, 0.002, 0.002), acceleration=(0.08, 0.02, 0.003),
        speed=(0.5, 0.04, 0.015), drift=0.002, survival=0.5, tails=8.0, false_scale=0.01, flow_velocity=0.03,
        history=1.5, weak_noise=4.0, hidden_noise=4.0, learn_noise=True, birth=1.0, track_cost=1.5, gap_cost=1.3,
        min_confidence=0.15, threshold=0.55, evidence_time=0.3, persistence=1.0, appearance=6.0, likeness=0.6,
        embedding=12.0, window=6.0, memory=10.0, max_speed=3.0, settle=4.0, patience=1.0, revise=0.2, candidates=6,
        sweeps=4.0, chains=1, box_camera_motion=True, paper=False, scale_prior=(4.8, 0.6),
        moving=(0.1, 0.1, 0.15, 0.65), still=(0.7, 0.15, 0.1, 0.05),
    ),
    "tracklets": dict(
        length=3, max_speed=1.6, threshold=-1.6, spread=0.1, signal=40.0, detection_rate=0.1, acceleration=0.08,
        track_cost=5.0, gap_cost=0.5, window=4.0, max_gap=2.0, min_confidence=0.2, sweeps=12.0,
    ),
    "imm": dict(
        strategy="val", gate=3.0, weight=0.8, threshold=0.7, sigma=0.15, coast=1.5, confirm=0.3, min_confidence=0.35,
    ),
    "mht": dict(
        new_rate=0.02, false_rate=0.1, detection=0.8, lifetime=10.0, gate=3.7, depth=4, leaves=6, coast=0.8,
        confirm=3.0, reidentify=True, memory=8.0, max_speed=1.3, nu=0.2, min_confidence=0.35,
    ),
    "occlusion": dict(
        similarity="union", heights=(1.4, 2.0), gate=3.7, hits=3, window=1.0, rate=0.45, coast=1.0, models=25,
        base=1000.0, link=True, memory=3.0, min_confidence=0.15,
    ),
}  # fmt: skip
_PRESET: dict[str, Record] = {
    "flow": dict(columns=2, rows=2, quorum=1, stray=1e3, handover=0, refresh=0, camera_motion=False),
    "detection": dict(context=False),
    "output": dict(aspect_pull=0, follow=0, reach=0),
    "mcmc": dict(
        history=0, settle=0, memory=6, tails=1e6, appearance=0, weak_noise=0, hidden_noise=0, min_confidence=0.6,
        learn_noise=False, box_camera_motion=False, candidates=8, track_cost=0, noise=(0.04, 0.05, 0.06, 0.12),
        diffusion=(0.05, 0.02, 0.04), acceleration=(0, 0, 0), false_scale=0.04,
    ),
}  # fmt: skip


def migrated(state: Mapping[str, Any]) -> Record:
    """The same state in version 2, but for its checksum."""
    kind = _field(state, "format")
    if kind not in _FORMATS:
        return {"format": kind}
    _refuse_others(state, ["format", "version", "about", "state", "size", "levels"], "")
    name, convert = _FORMATS[kind]
    settings, known = convert(_Reader()(_field(state, "state")), _field(state, "about"), state)
    return {"format": name, "version": 2, "settings": pack(settings), "state": pack(known)}


def _field(record: Mapping[str, Any], name: str, owner: str = "") -> Any:
    if name not in record:
        raise InputError(f"the state has no field {name}{owner and f' in a {owner}'}")
    return record[name]


def _refuse_others(record: Mapping[str, Any], known: list[str], owner: str) -> None:
    for name in record:
        if name.lstrip("_") not in known:
            raise InputError(f"the state has an unknown field, {name}{owner and f', in a {owner}'}")


class _Reader:
    """Anything but a plain value was a list: what it was, a number by which to refer to it again, and its contents."""

    def __init__(self) -> None:
        self._seen: dict[int, Any] = {}

    def __call__(self, stored: Any) -> Any:
        if stored is None or isinstance(stored, bool | int | float | str):
            return stored
        kind, key, *contents = stored
        if kind == "shared":  # settings and models, which were never in a state
            return None
        if kind != "again":
            self._seen[key] = self._value(kind, *contents)
        return self._seen[key]

    def _value(self, kind: str, first: Any, second: Any = None) -> Any:
        match kind:
            case "tensor" | "array":
                return first.numpy(force=True)
            case "scalar":
                return first.item()
            case "table":
                return {name: column.numpy(force=True) for name, column in first.items()}
            case "dict":
                return {self(key): self(value) for key, value in first}
            case "list" | "tuple" | "set" | "deque":
                return list(map(self, first))
            case "made":
                return list(map(self, second))
            case "future":
                return self(first)
            case "random":
                state = self(first)
                return {**state["state"], "has_uint32": state["has_uint32"], "uinteger": state["uinteger"]}
            case "object":
                return _renamed(first.partition(":")[2], {name: self(value) for name, value in second.items()})
        raise InputError(f"the state is damaged: it holds a {kind!r}")


def _renamed(kind: str, attributes: Record) -> Record:
    """The fields of version 2 for an object of this class."""
    if kind == "Columns" and len(set(map(len, attributes.values()))) > 1:
        raise InputError("the state is damaged: the columns of a table of tracks differ in length")
    if kind in _AS_THEY_ARE.split():
        return attributes
    if kind not in _CLASSES:
        raise InputError(f"the state is damaged: it holds a {kind!r}")
    kept, dropped = (names.split() for names in _CLASSES[kind])
    names = {name.partition(":")[0]: name.rpartition(":")[2] for name in kept}
    _refuse_others(attributes, [*names, *dropped, *_OF_ANY_TRACKER.split() * kind.endswith("Tracker")], kind)
    values = {name.lstrip("_"): value for name, value in attributes.items()}
    if kind == "Perspective" and values.get("plane") is None:
        values |= {"centre": np.zeros(2), "doubt": np.zeros((3, 3))}
    record = {new: _field(values, old, kind) for old, new in names.items()}

    for (owner, name), columns in _COLUMNS.items():
        if owner == kind and not record[name]:
            types = {column: own.split(",") for column, own in (pair.split("=") for pair in columns.split())}
            record[name] = {column: np.zeros((0, *map(int, own[:-1])), own[-1]) for column, own in types.items()}
    if kind == "McmcTracker":
        record["cues"] = [{"name": name, **cue} for name, cue in record["cues"].items()]
    elif kind == "Volume":
        record["detections"] = [[points, scan["kinds"], scan["classes"]] for scan, points in record["detections"]]
    elif kind == "Novelty" and record["explained"].ndim == 1:
        record["explained"] = np.zeros((0, 0), bool)
    return record


def _tracker(contents: list[Any], about: Mapping[str, str], state: Mapping[str, Any]) -> tuple[list[Any], Record]:
    camera, index, time = contents
    camera["size"] = camera["window"].pop("size")
    camera["scene"] = _learned(camera.pop("view"), camera.pop("scene"), camera.pop("confidence"))
    camera["scans"] = [_pending(*requested) for requested in camera["scans"]]
    if camera["flow"] and (pyramids := camera["flow"]["ring"]["frames"]) is not None:
        height, width = camera["size"]
        while height * width > 1280 * 800:
            height, width = -(-height // 2), -(-width // 2)
        camera["flow"]["ring"]["frames"] = pyramids[:, : height * width].reshape(-1, height, width)
    _check_numbers(camera)
    black, white = state.get("levels", (0.0, 0.0))

    values = {name: _literal(text) for name, text in about.items() if name != "device"}
    facts = {"fps": values.pop("fps"), "mcmc.paper": values.pop("mcmc.paper", None)}
    facts["detector"] = (detector := values.pop("detector")) and _FAMILIES.get(detector, "callable")
    facts |= {name: values.pop(name) and "given" for name in ("embedder", "calibration")}
    if facts["mcmc.paper"] is None:
        del facts["mcmc.paper"]
    known = {"camera": camera, "levels": {"black": black, "white": white}, "next_frame": index, "time": time}
    return _settings(values, facts), known


def _scene(contents: list[Any], about: Mapping[str, str], _: object) -> tuple[list[Any], Record]:
    memory, survey, confidence = contents
    detector, detection, calibration, size, _ = _literal(_field(about, "settings"))
    values = {f"detection.{name}": value for name, value in detection.items()}
    facts = {"detector": detector, "calibration": calibration, "size": size}
    return _settings(values, facts), _learned({"memory": memory}, survey, confidence)


def _counter(attributes: Record, about: Mapping[str, Any], state: Mapping[str, Any]) -> tuple[list[Any], Record]:
    known = _renamed(state["format"].removeprefix("torchtrack-"), attributes)
    return _settings({}, {"points": _field(about, "points")}), known | {"size": None}


_FORMATS: dict[str, tuple[str, Any]] = {
    "torchtrack-tracker": ("torchtrack-tracker", _tracker),
    "torchtrack-scene": ("torchtrack-scene", _scene),
    "torchtrack-LineCounter": ("torchtrack-line-counter", _counter),
    "torchtrack-ZoneCounter": ("torchtrack-zone-counter", _counter),
}


def _learned(view: Record | None, survey: Record | None, confidence: Record) -> Record:
    """A detector had no memory of a camera until it had run."""
    return {"detector": view if view and view["memory"] else None, "survey": survey, "confidence": confidence}


def _pending(scan: Record, deadline: float) -> Record:
    """A scan's deferred answers were those of its whole batch, with its `rows` among them."""
    rows = scan.pop("rows")
    for name in ("described", "embedded"):
        scan[name] = scan[name] and scan[name]["array"][rows]
    if scan["surroundings"]:
        place, first, stirring, contrast, evidence, new_view, colours, colourful = scan["surroundings"]
        scan["surroundings"] = {
            "stirring": stirring["array"][place, rows - first],
            "textured": contrast["array"][place, rows - first].std(1) > 2.0,
            "foreground": evidence and _foreground(*evidence)[rows],
            "new_view": new_view["array"][place],
            "colours": colours["array"][place],
            "colourless": colourful["array"][place] < 1e-3 * colours["array"][place].sum(),
        }
    return scan | {"deadline": deadline}


def _foreground(corners: Record, totals: Record, areas: Any, owners: Any, ages: Any, pixels: int) -> Any:
    """Log odds for each box, from the corners of its parts in an integral image of change."""
    first, second, third, fourth = corners["array"].T
    trunk, legs, above, below = (first - second - third + fourth) / areas.T
    trust = np.minimum(ages / 6, 1) * np.interp(totals["array"] / pixels, [0.35, 0.5], [1, 0])
    return trust[owners] * (3 * (np.minimum(trunk, legs + 0.15).clip(max=0.5) - 0.25) - (above + below) / 2)


def _literal(text: str) -> Any:
    """A setting from its `str`. A dataclass becomes a dict, and a path its text."""

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Call(args=[ast.Constant(path)]):
                return path
            case ast.Call(keywords=keywords):
                return {keyword.arg: value(keyword.value) for keyword in keywords}
            case ast.Tuple(items) | ast.List(items):
                return tuple(map(value, items))
        return ast.literal_eval(node)

    try:
        return value(ast.parse(text, mode="eval").body)
    except (SyntaxError, ValueError):  # text had no quotes
        return text


def _settings(values: Record, facts: Record) -> list[tuple[str, str, bool]]:
    settings = [(name, json.dumps(value), True) for name, value in facts.items()]
    for name, value in values.items():
        table, _, key = name.rpartition(".")
        if table not in _DEFAULTS:
            raise InputError(f"the state has an unknown field, {name}")
        default = _DEFAULTS[table].get(key)
        preset = _PRESET.get(table, {}).get(key, default) if facts.get("mcmc.paper") else default
        settings.append((name, json.dumps(value), value not in (default, preset)))
    return settings


def _check_numbers(camera: Record) -> None:
    """Version 1 has no checksum, so check each number by which compiled code goes from one row to another."""

    def check(name: str, values: Any, low: Any, high: Any) -> None:
        if not np.all((low <= values) & (values < high)):
            raise InputError(f"the state is damaged: {name} is out of range")

    def span(table: Record) -> tuple[int, int]:
        return table["first"], table["first"] + len(table["rows"]["time"])

    window, tracker, flow = camera["window"], camera["tracker"], camera["flow"]
    (first, end), seen = span(window["frames"]), window["observations"]["rows"]
    count = len(seen["time"])
    check("first_open", camera["first_open"], first, end + 1)
    check("a scan's frame", np.array([scan["frame"] for scan in camera["scans"]]), 0, end)
    check("an observation's frame", seen["frame"], np.maximum(first, np.r_[0, seen["frame"]][:-1]), end)
    check("an observation's scan", seen["scan"], np.r_[0, seen["scan"]][:-1], window["scans"] + 1)
    check("an observation's previous", seen["previous"], 0, np.inf)
    check("an observation's following", seen["following"], 0, count - np.arange(count))
    check("an observation's identity", seen["identity"], 0, np.inf)
    check("an observation's bundle", seen["bundle"], -1, span(flow["bundles"])[1] if flow else 0)
    for scan in camera["scans"]:
        columns = [scan[name] for name in ("scores", "shapes", "kinds", "classes", "detections")]
        columns += [scan["surroundings"]["stirring"]] if scan["surroundings"] else []
        check("the length of a scan", np.array(list(map(len, columns))) - len(scan["boxes"]), 0, 1)
        check("a scan's kinds", scan["kinds"], 0, 4)
    if flow:
        bundles, (slots, length) = flow["bundles"]["rows"], flow["bundles"]["paths"].shape[:2]
        check("the newest frame", flow["ring"]["newest"], end - 1, end)
        check("the frame reached", flow["reached"], first - 1, end)
        check("a bundle's slot", bundles["slot"], 0, min(slots, len(flow["bundles"]["centres"])))
        check("a bundle's level", bundles["level"], 0, 5)
        check("a bundle's seed", bundles["seed"] - bundles["origin"], length // 2, length // 2 + 1)
        check("a bundle's goal", bundles["goal"], bundles["origin"], end)
        check("a bundle's first", bundles["first"], bundles["origin"], bundles["seed"] + 1)
        check("a bundle's last", bundles["last"], bundles["seed"], np.minimum(bundles["origin"] + length, end))
    check("a marked row", tracker.get("marked", 0), 0, max(span(window["observations"])[1], 1))
    check("a leaf's path", tracker.get("leaves", {}).get("path", -1), -1, span(window["observations"])[1])
    if "histograms" in tracker and set(tracker["tracks"]["number"].tolist()) != set(tracker["histograms"]):
        raise InputError("the state is damaged: its tracks and their histograms differ")
    if nodes := tracker.get("nodes"):
        rows, width = tracker["appearance"].shape
        check("the number of appearances", rows, len(nodes["last"]), len(nodes["last"]) + 1)
        check("a node's last", nodes["last"], nodes["first"], span(window["observations"])[1])
        check("a node's previous", nodes["previous"], -1, np.arange(rows))
        check("a node's kind", nodes["kind"], 0, 2)
        for cue in tracker["cues"]:
            check("a cue's start", cue["start"], 0, width - cue["parts"] * cue["width"] + 1)
    if sites := tracker.get("sites", {}).get("rows"):
        place = np.arange(len(sites["time"]))[:, None]
        check("the number of sites", len(place), count, np.inf)
        check("a site's count", sites["count"], 0, sites["supports"].shape[1] + 1)
        check("a site's sources", sites["sources"], 0, np.inf)
        check("a site's supports", sites["supports"], -place, len(place) - place)
        check("a site's states", sites["states"], 0, np.inf)
