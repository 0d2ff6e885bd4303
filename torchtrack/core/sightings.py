"""What a camera tells its site of each final result, and what it is told back. Both can go between processes."""

from typing import NamedTuple, Protocol

from numpy import ndarray as Array


class Sighting(NamedTuple):
    """The people in one frame of one camera."""

    time: float  # seconds on the site's clock
    ids: Array  # (N,) the camera's own
    ground: Array  # (N, 2) metres; NaN where that is unknown
    covariance: Array  # (N, 2, 2) of `ground`
    appearance: dict[str, Array]  # (N, D) unit vectors by cue; none between detections
    clarity: Array  # (N,) how clearly each is detected, from 0 to 1; 0 between detections
    boxes: Array  # (N, 4) bodies, as shares of the frame
    thumbnail: bytes | None = None  # JPEG, if the site makes a video


class Verdict(NamedTuple):
    """The site's answer to a `Sighting`."""

    ids: Array  # (N,); 0 for a box that is taken for nobody
    ground: Array  # (N, 2): each person's one position, from all cameras


class Linker(Protocol):
    """A site, as a camera knows it."""

    wants_thumbnails: bool

    def submit(self, camera: str, sighting: Sighting) -> None:
        """Take a camera's next sighting."""

    def leave(self, camera: str) -> None:
        """Wait for no more of a camera's sightings."""

    def verdicts(self, camera: str) -> list[Verdict]:
        """Take the answers that are ready, in order."""
