"""What a scan's pixels say before it goes to the tracker: of foreground, of fixtures, and of the light."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.passes import each
from torchtrack_kernels.scene.layout import COLOURS
from torchtrack_kernels.structs import Struct, struct

from ...core.scan import drop_weak
from ...core.state import Saved, saved
from ...core.window import Window
from ...detectors.intake.confidence import with_evidence
from ...scene.fixtures import Fixtures, find_fixtures
from ...scene.lighting import Lighting, switched
from ...trackers.base import BaseTracker


@struct
class Screening(Saved, Struct):
    """One camera's, for its window's latest scan."""

    window: Window
    fixtures: Fixtures = saved("fixtures")  # None unless it `finds_fixtures`
    finds_fixtures: bool
    lighting: Lighting = saved("lighting", Lighting())
    # The scan's `Surroundings`, but for those that are in its rows.
    has_foreground: bool
    new_view: bool
    colours: Annotated[Array, float, COLOURS]
    colourless: bool
    switched: bool  # the light has been, since the scan before

    def __init__(self, tracker: BaseTracker) -> None:
        self.tracker, self.window = tracker, tracker.window
        self.colours = np.zeros(COLOURS)
        if tracker.config.detection.foreground:
            self.fixtures, self.finds_fixtures = Fixtures(self.window.pools), True


def screen(cameras: Sequence[Screening]) -> None:
    """Weigh foreground, leave out fixtures, and tell a tracker if people no longer look as they did."""
    for own in cameras:
        scan = own.window.scan
        assert scan.surroundings
        seen, rows = scan.surroundings.result(), scan.rows
        sources = rows["source"]
        rows["stirring"], rows["textured"] = seen.stirring[sources], seen.textured[sources]
        own.has_foreground = seen.foreground is not None
        if seen.foreground is not None:
            rows["foreground"] = seen.foreground[sources]
        own.new_view, own.colours[:], own.colourless = seen.new_view, seen.colours, seen.colourless
        if own.finds_fixtures:
            own.fixtures.places.reserve(scan.stop)
    _screen(cameras)
    for own in cameras:
        if own.switched:
            own.tracker.forget_appearance()


@each
def _screen(own: Screening) -> None:
    scan = own.window.scan
    if own.has_foreground:
        for row in scan.rows:
            row["confidence"] = with_evidence(row["confidence"], row["foreground"])
    own.switched = scan.stop > 0 and switched(own.lighting, own.colours, own.colourless)
    if own.finds_fixtures:
        find_fixtures(own.fixtures, scan, own.new_view, np.empty(scan.stop, np.int64))
        drop_weak(scan, 0.0)
