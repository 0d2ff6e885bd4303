"""What a tracker returns."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .errors import optional


@dataclass(frozen=True, eq=False)
class Result:
    """The people in one frame. Tensors are on the CPU.

    Attributes:
        index: the frame's number, from 0.
        time: seconds since the first frame.
        ids: (N,) int64 identities, positive and unique within a camera.
        boxes: (N, 4) float32 xyxy, in the frame's own pixels.
        scores: (N,) float32 confidence, 0 to 1.
        ground: (N, 2) position of the feet in metres, if the camera is calibrated.
        speeds: (N,) metres per second, if the camera is calibrated.
        camera: the name of the source.
    """

    index: int
    time: float
    ids: Tensor
    boxes: Tensor
    scores: Tensor
    ground: Tensor | None = None
    speeds: Tensor | None = None
    camera: str = ""

    def __len__(self) -> int:
        return len(self.ids)

    def __bool__(self) -> bool:
        return True  # a frame with nobody in it is still a result

    def to_supervision(self) -> Any:
        """Convert to `supervision.Detections`, with `tracker_id` set."""
        return optional("supervision", "to_supervision").Detections(
            xyxy=self.boxes.numpy().copy(),
            confidence=self.scores.numpy().copy(),
            class_id=torch.zeros_like(self.ids).numpy(),
            tracker_id=self.ids.numpy().copy(),
        )


COLUMNS = ("camera", "frame", "time", "id", "left", "top", "right", "bottom", "score", "x", "y", "speed")


def rows(result: Result) -> list[tuple[Any, ...]]:
    """One tuple of `COLUMNS` per person. Frames count from 1, and unknown values are NaN."""
    world = torch.full((len(result), 3), torch.nan)
    if result.ground is not None and result.speeds is not None:
        world = torch.column_stack([result.ground, result.speeds])
    people = zip(result.ids.tolist(), result.boxes.tolist(), result.scores.tolist(), world.tolist(), strict=True)
    return [(result.camera, result.index + 1, result.time, id_, *box, score, *at) for id_, box, score, at in people]


def to_dataframe(results: Iterable[Result]) -> Any:
    """Collect results in a pandas data frame with the columns of the CSV output."""
    pandas = optional("pandas", "to_dataframe")
    return pandas.DataFrame([row for result in results for row in rows(result)], columns=COLUMNS)
