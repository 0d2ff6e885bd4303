"""The ring of recent pyramids that flow runs on, in both directions."""

import weakref
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from torchtrack_kernels.flow import build_pyramids_into
from torchtrack_kernels.flow.layout import halved, packed_length

from ..core.runtime.batching import Request, Stage
from ..core.runtime.device import Device
from ..core.state import Fields, OnDevice, Saved, saved
from ..geometry.boxes import Size

LEVELS = 5
_WORKING_PIXELS = 1280 * 800  # frames are halved until they fit
_RINGS_PER_BANK = 8  # banks double up to this as cameras join one by one: few launches, and little lies unused


def halvings(size: Size) -> int:
    """How often a frame is halved to reach the working resolution."""
    return next(n for n in range(16) if halved(size[0], n) * halved(size[1], n) <= _WORKING_PIXELS)


class Bank:
    """Pyramid slots in one tensor, so that one launch can reach them all. It lives for as long as a ring is in it."""

    def __init__(self, pyramids: Tensor) -> None:
        self.pyramids = pyramids  # (slots, bytes) uint8
        self.free = list(range(len(pyramids)))


class Arena:
    """The pyramid memory of all cameras of one size. It grows by adding banks, so nothing is ever copied."""

    def __init__(self, size: Size, device: Device) -> None:
        self.source_size = size
        self.skip = halvings(size)
        self.size = (halved(size[0], self.skip), halved(size[1], self.skip))
        self._device = device.torch
        self._banks: weakref.WeakSet[Bank] = weakref.WeakSet()

    def house(self, rings: Sequence["Ring"]) -> None:
        """Give slots to those of `rings` that have none. Cameras that join together share a bank."""
        waiting = [ring for ring in rings if ring.bank is None]
        for n, ring in enumerate(waiting):
            bank = next((bank for bank in self._banks if len(bank.free) >= ring.length), None)
            if bank is None:
                spare = min(sum(len(bank.pyramids) for bank in self._banks), _RINGS_PER_BANK * ring.length)
                shape = max(sum(ring.length for ring in waiting[n:]), spare), packed_length(*self.size, LEVELS)
                bank = Bank(torch.empty(shape, dtype=torch.uint8, device=self._device))
                self._banks.add(bank)
            ring.bank = bank
            ring.places = np.array([bank.free.pop() for _ in range(ring.length)], np.int32)

    def store(self, rings: Sequence["Ring"], frames: list[Tensor], device: Device) -> None:
        """Add the pyramid of the next frame to each of `rings`, which are of one bank. `frames` are (B_i, H, W)."""
        assert rings[0].bank
        slots = device.upload(np.array([ring.advance() for ring in rings]))
        build_pyramids_into(rings[0].bank.pyramids, slots, frames, self.skip, LEVELS)


class Ring(Saved):
    """One camera's slots, which hold its last `length` frames."""

    _first: int = saved("first", 0)  # the number of the first frame since one without pixels
    newest: int = saved("newest", 0)

    def __init__(self, arena: Arena, length: int, first: int) -> None:
        self.arena = arena
        self.length = length
        self.bank: Bank | None = None
        self.places = np.zeros(0, np.int32)  # frame f is in slot places[f % length]
        self._first = first
        self.newest = first - 1

    @property
    def oldest(self) -> int:
        """The number of the first frame that can still be followed to."""
        return max(self.newest - self.length + 1, self._first)

    def advance(self) -> int:
        """Reuse the oldest slot for the next frame."""
        self.newest += 1
        return self.places.item(self.newest % self.length)

    def skip(self) -> None:
        """Pass a frame that has no pixels. Nothing can be followed across it."""
        self.newest += 1
        self._first = self.newest + 1

    def slots(self) -> Array:
        """The slots of frames `oldest` to `newest`."""
        return self.places.take(np.arange(self.oldest, self.newest + 1) % self.length)

    def _known(self) -> dict[str, Any]:
        """Its frames at the working size. Their coarser levels are built again."""
        height, width = self.arena.size
        pixels = self.bank.pyramids[:, : height * width].index_select(0, self._rows(self.bank)) if self.bank else None
        return super()._known() | {"frames": None if pixels is None else pixels.view(-1, height, width)}

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        like = torch.zeros(self.arena.size, dtype=torch.uint8).expand(self.newest + 1 - self.oldest, -1, -1)
        frames = fields.take("frames", OnDevice(like) if len(like) else None)
        if frames is not None:
            self.arena.house([self])
            assert self.bank
            build_pyramids_into(self.bank.pyramids, self._rows(self.bank), [frames], 0, LEVELS)

    def _rows(self, bank: Bank) -> Tensor:
        return torch.from_numpy(self.slots()).long().to(bank.pyramids.device)

    def close(self) -> None:
        """Give the slots back."""
        if self.bank:
            self.bank.free += self.places.tolist()
        self.bank = None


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
        arena.house([request.ring for request in requests])
        for bank in dict.fromkeys(request.ring.bank for request in requests):
            own = [request for request in requests if request.ring.bank is bank]
            arena.store([request.ring for request in own], device.batches([request.grey for request in own]), device)
        return [None] * len(requests)
