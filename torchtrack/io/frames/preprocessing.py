"""The colour order and normalisation that a network wants."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ...config import InputSettings

# The mean and standard deviation of red, green and blue, in grey levels.
_NORMALISATIONS = {
    "raw": ((0.0,) * 3, (1.0,) * 3),
    "unit": ((0.0,) * 3, (255.0,) * 3),
    "imagenet": ((123.675, 116.28, 103.53), (58.395, 57.12, 57.375)),
}


@dataclass(frozen=True)
class Preprocessing:
    """Orders the channels as `colour`, subtracts `mean` and divides by `std`. Both are in that order."""

    colour: str
    normalisation: str
    mean: tuple[float, ...]
    std: tuple[float, ...]

    @classmethod
    def named(cls, colour: str, normalisation: str) -> Self:
        """One of the usual ones."""
        return cls("rgb", normalisation, *_NORMALISATIONS[normalisation]).ordered(colour)

    @classmethod
    def published(cls, mean: Any, std: Any, unit: float = 1 / 255) -> Self:
        """RGB, from a model's own `mean` and `std`. Each is one number or three, where a grey level is `unit`."""
        levels = np.array([np.broadcast_to(mean, 3), np.broadcast_to(std, 3)], float) / (float(unit) or np.nan)
        if not (np.isfinite(levels).all() and levels[1].all()):
            raise ValueError(f"cannot normalise by a mean of {mean} and a deviation of {std}")
        return cls("rgb", "as published", *map(tuple, levels.tolist()))

    def ordered(self, colour: str) -> Self:
        """The same for a network that wants its channels as `colour`."""
        step = 1 if colour == self.colour else -1
        return type(self)(colour, self.normalisation, self.mean[::step], self.std[::step])

    def __call__(self, images: Tensor) -> Tensor:
        """(..., 3, H, W) RGB, from 0 to 255, to float32."""
        values = (images.flip(-3) if self.colour == "bgr" else images).to(torch.float32, copy=True)
        if self.normalisation == "raw":
            return values
        for channel, mean, std in zip(values.unbind(-3), self.mean, self.std, strict=True):
            channel.sub_(mean).div_(std)  # uploading the six numbers would make the host wait for a GPU
        return values

    def __str__(self) -> str:
        return f"colour {self.colour}, normalisation {self.normalisation}"


RAW_BGR = Preprocessing.named("bgr", "raw")
RAW_RGB = Preprocessing.named("rgb", "raw")
UNIT_RGB = Preprocessing.named("rgb", "unit")
IMAGENET_RGB = Preprocessing.named("rgb", "imagenet")
IMAGENET_BGR = Preprocessing.named("bgr", "imagenet")


def allowed(usual: Sequence[Preprocessing], settings: InputSettings) -> list[Preprocessing]:
    """What `settings` leave open, given the `usual` ones for a kind of network. The likeliest comes first."""
    if settings.mean and settings.std:
        return [Preprocessing(settings.colour or "rgb", "custom", settings.mean, settings.std)]
    if wanted := settings.normalisation:
        colour = next((each.colour for each in usual if each.normalisation == wanted), "rgb")
        return [Preprocessing.named(settings.colour or colour, wanted)]
    if settings.colour:
        return list(dict.fromkeys(each.ordered(settings.colour) for each in usual))
    return list(usual)
