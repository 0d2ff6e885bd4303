"""Migrates states of version 3, whose flow followed every frame."""

from collections.abc import Mapping
from typing import Any

import torch


def migrated(state: Mapping[str, Any]) -> dict[str, Any]:
    """The same state in version 4, but for its checksum."""
    known = state["state"]
    if state["format"] == "torchtrack-tracker" and (flow := known["camera"]["flow"]):
        ring = flow["ring"] | {"kept": torch.ones((flow["bundles"]["paths"].shape[1] + 1) // 2, dtype=torch.bool)}
        known = known | {"camera": known["camera"] | {"flow": flow | {"ring": ring, "stride": 1}}}
    return {**state, "version": 4, "state": known}
