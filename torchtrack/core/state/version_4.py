"""Migrates states of version 4, whose bundles had no anchors."""

from collections.abc import Mapping
from typing import Any


def migrated(state: Mapping[str, Any]) -> dict[str, Any]:
    """The same state in version 5, but for its checksum."""
    known = state["state"]
    if state["format"] == "torchtrack-tracker" and (flow := known["camera"]["flow"]):
        rows = flow["bundles"]["rows"]
        anchors = rows["last"].where((rows["lives"] > 0) & (rows["last"] >= flow["reached"]), -1)
        bundles = flow["bundles"] | {"rows": rows | {"anchor": anchors}}
        known = known | {"camera": known["camera"] | {"flow": flow | {"bundles": bundles}}}
    return {**state, "version": 5, "state": known}
