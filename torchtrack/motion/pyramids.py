"""The ring of recent pyramids that flow runs on, in both directions."""

from collections import deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from torchtrack_kernels.flow import build_pyramids
from torchtrack_kernels.flow.layout import halved, packed_length

from ..core.batching import Request, Stage
from ..core.device import Device
from ..geometry.boxes import Size

LEVELS = 5
_WORKING_PIXELS = 1280 * 800  # frames are halved until they fit


def halvings(size: Size) -> int:
    """How often a frame is halved to reach the working resolution."""
    return next(n for n in range(16) if halved(size[0], n) * halved(size[1], n) <= _WORKING_PIXELS)


class Arena:
    """Pyramid slots for all cameras of one size, in one tensor so that one launch can reach them all."""

    def __init__(self, size: Size, device: Device) -> None:
        self.source_size = size
        self.skip = halvings(size)
        self.size = (halved(size[0], self.skip), halved(size[1], self.skip))
        self.pyramids = torch.empty((0, packed_length(*self.size, LEVELS)), dtype=torch.uint8, device=device.torch)
        self._free: list[int] = []
        self._wanted = 0

    def take(self, count: int) -> list[int]:
        """Reserve `count` slots."""
        fresh = max(count - len(self._free), 0)
        self._free += range(self._wanted, self._wanted + fresh)
        self._wanted += fresh
        return [self._free.pop() for _ in range(count)]

    def give_back(self, slots: Sequence[int]) -> None:
        """Free slots for other cameras."""
        self._free += slots

    def store(self, slots: Tensor, pyramids: Tensor) -> None:
        """Put (B, bytes) pyramids into (B,) slots."""
        if self._wanted > len(self.pyramids):  # grown here, once for all the cameras that have just joined
            old = self.pyramids
            self.pyramids = self.pyramids.new_empty((self._wanted, pyramids.shape[1]))
            self.pyramids[: len(old)] = old
        self.pyramids.view(torch.int64).index_copy_(0, slots, pyramids.view(torch.int64))


class Ring:
    """One camera's slots, oldest first."""

    def __init__(self, arena: Arena, length: int, first: int) -> None:
        self.arena = arena
        self._slots = deque(arena.take(length))
        self._first = first
        self.newest = first - 1  # frame numbers

    @property
    def oldest(self) -> int:
        """The number of the first frame that can still be followed to."""
        return max(self.newest - len(self._slots) + 1, self._first)

    def advance(self) -> int:
        """Reuse the oldest slot for the next frame."""
        self._slots.rotate(-1)
        self.newest += 1
        return self._slots[-1]

    def skip(self) -> None:
        """Pass a frame that has no pixels. Nothing can be followed across it."""
        self.newest += 1
        self._first = self.newest + 1

    def slots(self) -> Array:
        """The slots of frames `oldest` to `newest`."""
        return np.array(self._slots, np.int32)[self.oldest - self.newest - 1 :]

    def close(self) -> None:
        """Give the slots back to the arena."""
        self.arena.give_back(self._slots)
        self._slots.clear()


@dataclass
class Ingest(Request):
    """Put a frame's pyramid into the ring."""

    stage = Stage.INGEST
    ring: Ring
    grey: Array | Tensor  # at the arena's `source_size`

    def group(self) -> Hashable:
        return self.ring.arena

    @classmethod
    def serve(cls, requests: Sequence[Self], device: Device) -> list[None]:
        arena = requests[0].ring.arena
        frames = device.stack([request.grey for request in requests])
        slots = device.upload(np.array([request.ring.advance() for request in requests]))
        arena.store(slots, build_pyramids(frames, arena.skip, LEVELS))
        return [None] * len(requests)
