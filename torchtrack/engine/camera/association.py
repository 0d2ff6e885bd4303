"""Gives scans to a tracker, and decides when the host waits for its labels."""

from collections.abc import Sequence

from ...core.runtime.batching import ReadBack, Step
from ...core.state import Saved, saved
from ...core.window import Scan
from ...detectors.intake.confidence import with_evidence
from ...scene.fixtures import Fixtures
from ...scene.lighting import Lighting
from ...trackers.base import BaseTracker

_REMOTE = 10  # frames; a scan this far ahead of a result matters too little to it to be worth a second read-back


class Association(Saved):
    """Owns the labels that a tracker has left on the device.

    Reading them at once would make the host wait twice in one step. So they come back with the next
    step's flow, unless another scan or a result needs them sooner.
    """

    _fixtures: Fixtures | None = saved("fixtures")
    _lighting: Lighting = saved("lighting", Lighting())

    def __init__(self, tracker: BaseTracker) -> None:
        self._tracker = tracker
        self._window = tracker.window
        self._fixtures = Fixtures() if tracker.config.detection.foreground else None
        self.pending: Step | None = None

    def update(self, scans: Sequence[Scan]) -> Step:
        """Take in the last step's labels, and then give the tracker each of this step's `scans`."""
        yield ReadBack()
        yield from self._apply()
        for scan in scans:
            yield from self._apply()
            self._window.count(scan)
            self.pending = yield from self._tracker.update(self._in_its_scene(scan)) or ()

    def label_up_to(self, time: float) -> Step:
        """Make sure that the window holds every label that bears on the frames up to `time`, in seconds."""
        if self._window.scan_time - time < _REMOTE / self._window.fps:
            yield from self._apply()

    def _in_its_scene(self, scan: Scan) -> Scan:
        """Weigh foreground, leave out fixtures, and tell the tracker if people no longer look as they did."""
        if not scan.surroundings:
            return scan
        seen = scan.surroundings.result()
        if seen.foreground is not None:
            scan.confidence = with_evidence(scan.confidence, seen.foreground[scan.rows])
        if len(scan) and self._lighting.switched(seen.colours, seen.colourless):
            self._tracker.forget_appearance()
        if not self._fixtures:
            return scan
        fixtures = self._fixtures(scan, seen.stirring[scan.rows], seen.new_view) & seen.textured[scan.rows]
        return scan.select(~fixtures) if fixtures.any() else scan

    def _apply(self) -> Step:
        pending, self.pending = self.pending, None
        yield from pending or ()
