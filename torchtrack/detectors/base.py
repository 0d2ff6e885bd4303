"""What a detector is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from numpy import ndarray as Array
from torch import Tensor

from ..core.runtime.device import Device
from ..core.state import Saved, saved
from ..geometry.boxes import Size, scale_between
from ..geometry.calibration import Calibration
from ..motion.flow.pyramids import halvings
from .detections import Detections
from .vocabularies import Vocabulary


class View(Saved):
    """One camera as a `detector` knows it. It is `dense` if the tracker wants a score volume.

    It is `local` if some of its scans are.
    """

    memory: Any = saved("memory")  # the detector's own, for this camera
    time = 0.0  # of the frame being detected on
    # (N,) `GATE` to look in, by falling need, or None to search the frame. The detector leaves those that it used.
    gates: Array | None = None
    work = 1.0  # that the scan took, as a share of a search's

    def __init__(
        self,
        size: Size,
        detector: "Detector | None",
        calibration: Calibration | None = None,
        dense: bool = False,
        local: bool = False,
    ) -> None:
        self.size = size
        self.calibration = calibration
        self.dense = dense
        self.local = local
        self.memory = detector and detector.new_memory(self)


def working_size(size: Size) -> Size:
    """The size at which flow and histograms see a frame: halved until it is about a megapixel."""
    return -(-size[0] >> halvings(size)), -(-size[1] >> halvings(size))


def magnification(size: Size, images: Tensor) -> Array:
    """(4,) factors that turn boxes in the pixels of (B, C, H, W) `images` into those of a frame of `size`."""
    return scale_between((images.shape[-2], images.shape[-1]), size)


class Detector(ABC):
    """One detector serves any number of cameras, so all that it remembers of one goes in that `View`."""

    family = "callable"  # a saved state goes on with any detector of its family
    rate: float = 3.0  # detections per second when no schedule is given
    least_top = 0.0  # what its score for someone in plain view is sure to reach; 0 if the scale is unknown
    local = False  # it can look in a view's `gates` alone
    heads = False  # it looks for nothing but heads
    light = False  # it needs far less memory for a frame than a network does
    keeps_frames = False  # it may hold on to those that it is shown
    vocabulary: Vocabulary | None = Vocabulary.of(["person"])  # None if only its detections can say
    advice = "its classes, and detection.threshold"  # what to check if it finds nobody

    def new_memory(self, view: View) -> Any:  # noqa: B027
        """What it knows of a new camera: a `Saved`, a tuple of those, or None."""

    def input_size(self, view: View) -> Size:
        """The size at which to be shown this camera's frames."""
        return view.size

    def upload_and_detect(
        self, frames: Sequence[Array | Tensor], views: Sequence[View], device: Device
    ) -> tuple[Tensor, Sequence[Detections | Exception]]:
        """Bring (3, H, W) frames together on the device, and detect. The batch is valid until the next call."""
        images = device.stack(frames, brief=not self.keeps_frames)
        return images, self(images, views, device)

    @abstractmethod
    def __call__(self, images: Tensor, views: Sequence[View], device: Device) -> Sequence[Detections | Exception]:
        """Detect (B, 3, H, W) uint8 RGB frames, one per view. An exception in the list fails that camera alone."""


def resized(images: Tensor, size: Size) -> Tensor:
    """(B, 3, H, W) uint8 images at another size."""
    if images.shape[2:] == size:
        return images
    return torch.nn.functional.interpolate(images.float(), size, mode="bilinear", antialias=True).round().byte()


def some(images: Tensor, places: Sequence[int]) -> Tensor:
    """The images at ascending `places` of a batch. Indexing by a list would upload it."""
    return images if len(places) == len(images) else torch.stack([images[n] for n in places])
