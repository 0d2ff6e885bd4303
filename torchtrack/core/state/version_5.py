"""Migrates states of version 5, all of whose scans searched the whole frame."""

import math
from collections.abc import Mapping
from typing import Any

import torch

Record = dict[str, Any]


def migrated(state: Mapping[str, Any]) -> Record:
    """The same state in version 6, but for its checksum."""
    known = state["state"]
    if state["format"] == "torchtrack-tracker":
        known = known | {"camera": _camera(known["camera"])}
    elif state["format"] == "torchtrack-scene":
        known = _scene(known)
    return {**state, "version": 6, "state": known}


def _zeros(*shape: int, dtype: torch.dtype = torch.float64) -> torch.Tensor:
    return torch.zeros(shape, dtype=dtype)


def _scene(old: Record) -> Record:
    return old | {"survey": old["survey"] and old["survey"] | {"thumbnail": None}}


def _scan(old: Record) -> Record:
    seen = old["surroundings"] and old["surroundings"] | {"changed": None}
    return old | {"gates": None, "work": 1.0, "recheck": False, "surroundings": seen}


def _camera(old: Record) -> Record:
    gates = {"time": _zeros(0), "scan": _zeros(0, dtype=torch.int64), "shape": _zeros(0, 4), "slack": _zeros(0, 3)}
    tracker = old["tracker"]
    if model := tracker.get("model"):
        tracker = tracker | {"model": model | {"passages": model["passages"] | {"log_heights": _zeros(144)}}}
    return old | {
        "window": old["window"] | {"gates": {"first": 0, "rows": gates}, "scheduled": old["window"]["scan_time"]},
        "schedule": old["schedule"] | {"searched": -math.inf, "spare": 0.0},
        "gating": {"changed": _zeros(120, 20, dtype=torch.uint8)},
        "scans": list(map(_scan, old["scans"])),
        "scene": _scene(old["scene"]),
        "tracker": tracker,
    }
