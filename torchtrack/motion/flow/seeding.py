"""Which of a scan's detections get corners, and where on them."""

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.flow.layout import CELL_X, CELL_Y, LEVEL, SEARCH, SLOT, SPACING
from torchtrack_kernels.jit import inline
from torchtrack_kernels.passes import each

from ...geometry.boxes import BOTTOM, LEFT, RIGHT, TOP, overlap
from .bundles import add_bundle, carry_box
from .camera import Flow
from .pyramids import LEVELS, oldest_of


@inline
def _match(flow: Flow, claimed: Array, newest: Array, box: Array) -> None:
    """Fill in the detection that each bundle has `claimed`, and each detection's `newest` such bundle.

    Bundles coast from their anchors, so the frames that wait need no launch of their own first.
    """
    scan, rows, span = flow.window.scan, flow.window.scan.rows, flow.bundles.span
    for row, bundle in enumerate(flow.bundles.rows):
        if bundle["anchor"] >= oldest_of(flow.ring) and bundle["first"] <= scan.frame <= bundle["seed"] + span:
            carry_box(flow.bundles, bundle, min(bundle["anchor"], scan.frame), scan.frame, box)
            best = flow.options[0]["overlap"]
            for n in range(len(rows)):
                shared = overlap(rows[n]["box"], box)
                if shared > best:
                    best, claimed[row] = shared, n
            if claimed[row] >= 0:
                newest[claimed[row]] = row


@each
def seed(flow: Flow) -> None:
    """Give each detection of a new scan a bundle: a young one that is on it, or a new one."""
    scan, bundles, settings, ring = flow.window.scan, flow.bundles, flow.options[0], flow.ring
    flow.known = len(bundles.rows)
    seeding, flow.seeding = flow.seeding, False
    if not seeding or scan.frame < oldest_of(ring):
        return
    claimed, newest = np.full(flow.known, -1), np.full(scan.stop, -1)
    if settings["handover"]:
        _match(flow, claimed, newest, np.empty(4))
    for n, row in enumerate(scan.rows):
        since = max(scan.frame - bundles.span, oldest_of(ring), flow.window.frames.base)
        if newest[n] >= 0:
            if scan.time - bundles.rows[newest[n]]["time"] < settings["refresh"]:
                row["bundle"] = bundles.base + newest[n]
                continue
            since = max(since, bundles.rows[newest[n]]["seed"])
        row["bundle"] = bundles.base + len(bundles.rows)
        bundle = add_bundle(bundles, scan.frame)
        bundle["time"], bundle["goal"], bundle["lives"] = scan.time, since, max(int(settings["handover"]), 1)
        for side in range(4):
            bundle["box"][side] = row["box"][side]
        for level in range(1, LEVELS - 1):
            bundle["level"] += (row["box"][BOTTOM] - row["box"][TOP]) / flow.scale > settings["height"] * (1 << level)
    for old in range(flow.known):
        flow.relieved[old] = claimed[old] >= 0 and scan.rows[claimed[old]]["bundle"] >= bundles.base + flow.known


@inline
def fill_cells(flow: Flow, bundle: np.void, cells: Array, first: int) -> None:
    """A new bundle's cells: a grid over the head and trunk, where a box is least likely to hold background."""
    settings, box, unit = flow.options[0], bundle["box"], flow.scale << bundle["level"]
    rows, columns = int(settings["rows"]), int(settings["columns"])
    wide, tall = (box[RIGHT] - box[LEFT]) / unit, (box[BOTTOM] - box[TOP]) / unit
    for k in range(rows * columns):
        across = 0.5 + settings["width"] * ((k % columns + 0.5) / columns - 0.5)
        down = settings["top"] + (settings["bottom"] - settings["top"]) * (k // columns + 0.5) / rows
        cell = cells[first + k]
        cell[SLOT], cell[LEVEL] = flow.ring.places[bundle["seed"] % flow.ring.length], bundle["level"]
        cell[CELL_X], cell[CELL_Y] = np.rint(box[LEFT] / unit + wide * across), np.rint(box[TOP] / unit + tall * down)
        cell[SPACING] = np.rint(max(wide * settings["width"] / columns / SEARCH, 1.0))
