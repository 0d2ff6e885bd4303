"""Migrates states of version 2, whose default tracker had a fixed model of motion.

The numbers below are those of versions 2 and 3, and stay as they are whatever becomes of the code.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch

Record = dict[str, Any]
_COLOUR_BINS = 150  # in each part of a histogram, before its padding


def migrated(state: Mapping[str, Any]) -> Record:
    """The same state in version 3, but for its checksum. What the camera had not learned starts at its prior."""
    known = state["state"]
    if state["format"] == "torchtrack-tracker":
        camera = known["camera"] | {"window": _window(known["camera"]["window"])}
        if "nodes" in camera["tracker"]:
            published = any(name == "mcmc.paper" and text == "true" for name, text, _ in state["settings"])
            camera["tracker"] = _mcmc(camera["tracker"], published)
        known = known | {"camera": camera}
    return {**state, "version": 3, "state": known}


def _zeros(*shape: int, dtype: torch.dtype = torch.float64) -> torch.Tensor:
    return torch.zeros(shape, dtype=dtype)


def _window(old: Record) -> Record:
    window, rows = dict(old), dict(old["observations"]["rows"])
    noise, count = window.pop("noise_scale") ** 2, len(rows.pop("velocity"))
    rows |= {"noise": rows["noise"] / noise, "body": rows["shape"], "covered": _zeros(count)}
    rows |= {"border": _zeros(count, 2, dtype=torch.int64), "course": _zeros(count, 4, 8)}
    rows["followed"] = _zeros(count, dtype=torch.int64)
    learned = _zeros(4, 4) + torch.tensor([[noise], [1], [1], [0]])
    return window | {"observations": window["observations"] | {"rows": rows}, "learned": learned}


def _mcmc(old: Record, published: bool) -> Record:
    tracker = dict(old)
    del tracker["noise"]
    cues, blocks = list[Record](), [old["appearance"][:, :0]]
    for cue in old["cues"]:
        parts = old["appearance"][:, cue["start"] :][:, : cue["parts"] * cue["width"]].unflatten(1, (cue["parts"], -1))
        block = (parts[..., :_COLOUR_BINS] if cue["name"] == "colour" else parts).flatten(1)
        block = torch.nn.functional.pad(block, (0, -block.shape[1] % 16))
        place = {"name": cue["name"], "start": sum(own.shape[1] for own in blocks)}
        sums = _zeros(2, 2) + torch.tensor([[1, 10], [7, 10]])  # similarities are on another scale now
        cues.append(place | {"usual": _zeros(block.shape[1], dtype=torch.float32), "seen": 0.0, "sums": sums})
        blocks.append(block)
    model = {
        "dynamics": {"information": _zeros(4, 4, 4), "time": -math.inf},
        "passages": {"counts": _zeros(2, 144, 3), "counted": 0, "factors": _zeros(144, 3) + 1},
    }
    tracker |= {"appearance": torch.cat(blocks, 1), "cues": cues, "model": {} if published else model}
    return tracker | {"camera_motion": {"frame": old["camera_motion"]["frame"], "moves": 0.0}}
