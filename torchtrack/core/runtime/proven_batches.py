"""Runs a network on batches, but only of sizes at which it has been seen to answer as it does singly.

A declared batch axis proves nothing. Some exports fail on a batch. Ultralytics' with NMS unroll their loop over
the images, and leave zeros for those beyond the number that they were exported with.
"""

from collections.abc import Callable

import torch
from torch import Tensor

Outputs = list[Tensor]
_MOST = 64  # images in one run
_ALIKE = 0.25  # of the difference between the answers to an image and to a blank, that rounding may account for


class ProvenBatches:
    """Batches are padded to a power of two, since each change of shape has cuDNN plan every convolution again."""

    def __init__(self, run: Callable[[Tensor], Outputs], single: Callable[[Tensor], Outputs]) -> None:
        """`run` takes a batch of images. `single` takes one, and gives outputs with a batch axis of one."""
        self._run = run
        self._single = single
        self._most = _MOST
        self._proven: set[int] = set()

    def __call__(self, images: Tensor) -> list[Outputs]:
        """The outputs for each image, each with a batch axis of one."""
        if len(images) > self._most:
            return [own for part in images.split(self._most) for own in self(part)]
        size = 1 << (len(images) - 1).bit_length()
        if size in self._proven:
            padding = images[:1].expand(size - len(images), -1, -1, -1)
            if answers := self._batch(torch.cat([images, padding]) if len(padding) else images):
                return answers[: len(images)]
            self._refuse(size)
            return self(images)
        answers = list(map(self._single, images))
        if size > 1:
            self._prove(size, images, answers)
        return answers

    def _prove(self, size: int, images: Tensor, answers: list[Outputs]) -> None:
        """Try a blank and then an image in every other place. An image in which nothing is found settles nothing."""
        varied = (n for n, own in enumerate(answers) if all(values.min() < values.max() for values in _values(own)))
        if (chosen := next(varied, None)) is None:
            return
        image, answer = images[chosen], answers[chosen]
        blank = self._single(torch.zeros_like(image))
        contrast = _distances(answer, blank)
        if not contrast or min(contrast) == 0:
            return
        found = self._batch(torch.stack([torch.zeros_like(image), *[image] * (size - 1)]))
        errors = (_distances(own, answer if place else blank) for place, own in enumerate(found))
        if found and all(error <= _ALIKE * most for own in errors for error, most in zip(own, contrast, strict=True)):
            self._proven.add(size)
        else:
            self._refuse(size)

    def _batch(self, images: Tensor) -> list[Outputs]:
        """Each image's outputs; none if the network fails, as for lack of memory, or answers for too few."""
        try:
            outputs = self._run(images.contiguous())
        except Exception:
            return []
        if any(output.shape[:1] != images.shape[:1] for output in outputs):
            return []
        return [list(own) for own in zip(*(output.split(1) for output in outputs), strict=True)]

    def _refuse(self, size: int) -> None:
        self._most = size // 2


def _values(outputs: Outputs) -> list[Tensor]:
    """The outputs that are no counts or classes, flattened. A zero stands in for those that are empty."""
    flat = [output.flatten().float().nan_to_num() for output in outputs if output.is_floating_point()]
    return [values if len(values) else values.new_zeros(1) for values in flat]


def _distances(first: Outputs, second: Outputs) -> list[float]:
    """How far each output's values are apart, in any order and however padded: rounding can reorder boxes."""
    distances = []
    for pair in zip(_values(first), _values(second), strict=True):
        length = max(map(len, pair))
        a, b = (torch.nn.functional.pad(values, (0, length - len(values))).sort().values for values in pair)
        distances.append(float((a - b).abs().sum()))
    return distances
