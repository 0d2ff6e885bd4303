"""What a tracker returns."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .errors import optional
from .runtime.sending import by_value, send_as
from .state import Maybe


@dataclass(frozen=True, eq=False)
class Result:
    """The people in one frame. Tensors are on the CPU.

    Attributes:
        index: the frame's number, from 0.
        time: seconds since the first frame.
        ids: (N,) int64 identities, positive and unique within a camera, or within a site.
        boxes: (N, 4) float32 xyxy, in the frame's own pixels.
        scores: (N,) float32 confidence, 0 to 1.
        ground: (N, 2) position of the feet in metres, if the camera is calibrated.
        speeds: (N,) metres per second, if the camera is calibrated.
        camera: the name of the source.
        classes: (N,) int64: the class of each person's latest detection; 0 if detections have none.
        detection: (N,) int64: the row of this frame's given detections behind each box, or -1.
        size: the frame's height and width in pixels, if they are known.
        certainty: (N,) float32: the probability that each identity is the one that the person had a second ago.
            None from a tracker that has no sampler.
        utc: when the frame arrived, in seconds since 1970, if its source is live.
    """

    index: int
    time: float
    ids: Tensor
    boxes: Tensor
    scores: Tensor
    ground: Tensor | None = None
    speeds: Tensor | None = None
    camera: str = ""
    classes: Tensor = None  # type: ignore[assignment]
    detection: Tensor = None  # type: ignore[assignment]
    size: tuple[int, int] | None = None
    certainty: Tensor | None = None
    utc: float | None = None

    def __post_init__(self) -> None:
        for name, value in (("classes", 0), ("detection", -1)):
            if getattr(self, name) is None:
                object.__setattr__(self, name, torch.full((len(self.ids),), value))

    def __len__(self) -> int:
        return len(self.ids)

    def __bool__(self) -> bool:
        return True  # a frame with nobody in it is still a result

    def to_supervision(self) -> Any:
        """Convert to `supervision.Detections`, with `tracker_id` and `class_id` set."""
        columns = {"xyxy": self.boxes, "confidence": self.scores, "class_id": self.classes, "tracker_id": self.ids}
        arrays = {name: column.numpy().copy() for name, column in columns.items()}
        return optional("supervision", "to_supervision").Detections(**arrays)


_FIELDS = [own.name for own in fields(Result)]


def unchecked(*values: Any) -> Result:
    """A result of all its fields in order, but for `utc`. It takes a fifth of the constructor's time."""
    result = object.__new__(Result)
    result.__dict__.update(zip(_FIELDS, (*values, None), strict=True))
    return result


_IDS, _VALUES = torch.zeros(0, dtype=torch.int64), torch.zeros(0)
_OPTIONAL = {"ground": torch.zeros(0, 2), "speeds": _VALUES, "size": (0, 0), "certainty": _VALUES, "utc": 0.0}
_MAYBES: dict[str, Any] = {name: Maybe(like) for name, like in _OPTIONAL.items()}
SAVED_RESULT = Result(0, 0.0, _IDS, torch.zeros(0, 4), _VALUES, **_MAYBES)  # the example of one, for `saved`
send_as(Result, lambda result: (Result, tuple(by_value(getattr(result, own.name)) for own in fields(Result))))


class Row(NamedTuple):
    """One person in one frame. Frames count from 1, and unknown values are NaN."""

    camera: str
    frame: int
    time: float
    id: int
    left: float
    top: float
    right: float
    bottom: float
    score: float
    x: float
    y: float
    speed: float


CLASS_COLUMNS = ("class", "detection")  # follow a row's own, where classes were asked for


def rows(result: Result) -> list[Row]:
    """One per person."""
    world = torch.full((len(result), 3), torch.nan)
    if result.ground is not None and result.speeds is not None:
        world = torch.column_stack([result.ground, result.speeds])
    people = zip(result.ids.tolist(), result.boxes.tolist(), result.scores.tolist(), world.tolist(), strict=True)
    frame = (result.camera, result.index + 1, result.time)
    return [Row._make((*frame, identity, *box, score, *place)) for identity, box, score, place in people]


def class_rows(result: Result) -> list[tuple[int, int]]:
    """Each person's `CLASS_COLUMNS`."""
    return list(zip(result.classes.tolist(), result.detection.tolist(), strict=True))


def certainties(result: Result) -> list[float]:
    """Each person's certainty; NaN where the tracker has none."""
    return [math.nan] * len(result) if result.certainty is None else result.certainty.tolist()


def to_dataframe(results: Iterable[Result], classes: bool = False, certainty: bool = False) -> Any:
    """Collect results in a pandas data frame with a `Row`'s columns.

    `classes` adds `class` and `detection`, and `certainty` adds that column.
    """
    pandas = optional("pandas", "to_dataframe")
    people = (zip(rows(result), class_rows(result), certainties(result), strict=True) for result in results)
    table = [(*row, *more, sure) for frame in people for row, more, sure in frame]
    frame = pandas.DataFrame(table, columns=[*Row._fields, *CLASS_COLUMNS, "certainty"])
    return frame.drop(columns=[*(() if classes else CLASS_COLUMNS), *(() if certainty else ["certainty"])])
