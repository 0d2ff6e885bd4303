"""What a detector's class numbers mean."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

from ..core.classes import HEADS, PEOPLE


@dataclass(frozen=True)
class Vocabulary:
    """Class names by number, if they are known."""

    names: Mapping[int, str] = field(default_factory=dict)
    partial: bool = False  # there may be classes that are not among `names`
    person: int | None = 0  # the number that means a person where there are no names; None if any may
    for_people: bool = False  # the detector was asked for as one of people, so its other classes go without a word

    @classmethod
    def of(cls, names: Mapping[int, str] | Sequence[str] | None) -> Self:
        """From all the names, by number or in order."""
        pairs = names.items() if isinstance(names, Mapping) else enumerate(names or ())
        return cls({int(number): str(name) for number, name in pairs})

    @classmethod
    def of_count(cls, count: int, with_gaps: bool = True) -> "Vocabulary":
        """What the number of some unnamed classes tells. 80 are COCO's; so are 91, `with_gaps` as DETR has them."""
        if with_gaps and count == _COCO_IDS:
            return COCO_BY_ID
        return COCO if count == len(COCO.names) else cls()

    @classmethod
    def in_file_name(cls, stem: str, count: int) -> Self:
        """The `count` classes that a name such as `yolox_n_body_head_hand` lists, if a body and a head lead them."""
        words = re.split("[_-]", stem.casefold())
        runs = (words[start : start + count] for start in range(len(words) - count + 1))
        return cls.of(next((run for run in runs if count > 1 and run[0] in PEOPLE and run[1] in HEADS), None))

    def name(self, number: int) -> str:
        """In lower case; empty if it has none."""
        return self.names.get(number, "").strip().casefold()

    def is_person(self, number: int) -> bool:
        """By its name, or by its number if it has none."""
        return name in PEOPLE if (name := self.name(number)) else number == (self.person or 0)


TORCHVISION = Vocabulary(person=1)  # its class 0 is the background
COCO = Vocabulary.of([
    "person", "bicycle", "car", "motorcycle", "airplane", "bus", "train", "truck", "boat", "traffic light",
    "fire hydrant", "stop sign", "parking meter", "bench", "bird", "cat", "dog", "horse", "sheep", "cow",
    "elephant", "bear", "zebra", "giraffe", "backpack", "umbrella", "handbag", "tie", "suitcase", "frisbee", "skis",
    "snowboard", "sports ball", "kite", "baseball bat", "baseball glove", "skateboard", "surfboard",
    "tennis racket", "bottle", "wine glass", "cup", "fork", "knife", "spoon", "bowl", "banana", "apple", "sandwich",
    "orange", "broccoli", "carrot", "hot dog", "pizza", "donut", "cake", "chair", "couch", "potted plant", "bed",
    "dining table", "toilet", "tv", "laptop", "mouse", "remote", "keyboard", "cell phone", "microwave", "oven",
    "toaster", "sink", "refrigerator", "book", "clock", "vase", "scissors", "teddy bear", "hair drier",
    "toothbrush",
])  # fmt: skip
_COCO_IDS, _UNUSED_IDS = 91, {0, 12, 26, 29, 30, 45, 66, 68, 69, 71, 83}
COCO_BY_ID = Vocabulary(
    dict(zip(sorted(set(range(_COCO_IDS)) - _UNUSED_IDS), COCO.names.values(), strict=True)), person=1
)
