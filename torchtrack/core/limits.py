"""Sizes past which input is refused. Each is far above real use, and low enough to refuse quickly."""

from .errors import InputError

FRAME_SIDE = 16_384
SMALLEST_SIDE = 16
DETECTIONS_PER_FRAME = 5_000
FRAME_NUMBER = 10**12  # in a file: thirty years at the highest frame rate
EVERY_FRAME = 10_000_000  # frames; in a longer source without pixels, long stretches without a box are passed over
XML_DEPTH = 64
LINE = 250_000  # characters in a row of a table, which may hold an embedding
SETTINGS = 4_000_000  # bytes of a config, a calibration or the like
COORDINATE = 1e6  # pixels
FPS = 1_000
SECONDS = 1e9


def check_frame(height: int, width: int, what: str = "a frame") -> None:
    """Refuse a frame that is too small or too large. `what` names it in the error."""
    if not SMALLEST_SIDE <= min(height, width) <= max(height, width) <= FRAME_SIDE:
        raise InputError(f"{what} is {width}x{height}; each side must be {SMALLEST_SIDE} to {FRAME_SIDE} pixels")


def check_detections(count: int, what: str = "a frame") -> None:
    """Refuse too many detections in one frame. `what` names it in the error."""
    if count > DETECTIONS_PER_FRAME:
        raise InputError(f"{what} has {count} detections; the limit is {DETECTIONS_PER_FRAME} per frame")
