"""The ring of recent pyramids that flow runs on, in both directions."""

import functools
import weakref
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from torchtrack_kernels.flow import build_pyramids_into
from torchtrack_kernels.flow.layout import halved, packed_length
from torchtrack_kernels.jit import inline
from torchtrack_kernels.structs import Struct, struct

from ...core.runtime.device import Device
from ...core.state import Fields, OnDevice, Saved, saved
from ...geometry.boxes import Size

LEVELS = 5
_WORKING_PIXELS = 1280 * 800  # frames are halved until they fit
_RINGS_PER_BANK = 8  # banks double up to this as cameras join one by one: few launches, and little lies unused


@functools.lru_cache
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


@struct
class Ring(Saved, Struct):
    """One camera's slots, which hold the pyramids of those of its last `length` frames that are `kept`."""

    first: int = saved("first", 0)  # the number of the first frame since one without pixels
    newest: int = saved("newest", 0)
    latest: int  # the newest that is kept
    length: int
    # Frame f is at f % length of these.
    places: Annotated[Array, np.int32, 0]  # its slot
    kept: Annotated[Array, bool, 0] = saved("kept")

    def __init__(self, arena: Arena, length: int, first: int) -> None:
        self.arena = arena
        self.length = length
        self.bank: Bank | None = None
        self.places = np.zeros(0, np.int32)
        self.kept = np.zeros(length, bool)
        self.waiting: dict[int, Array | Tensor] = {}  # by place, the grey frames whose pyramids are yet to be built
        self.first = first
        self.newest = self.latest = first - 1

    @property
    def oldest(self) -> int:
        """The number of the first frame that can still be followed to."""
        return max(self.newest - self.length + 1, self.first)

    def advance(self, grey: Array | Tensor | None) -> None:
        """Reuse the oldest slot for the next frame, at the arena's `source_size`; or for none, to step over it."""
        self.newest += 1
        self.kept[self.newest % self.length] = grey is not None
        if grey is not None:
            self.latest, self.waiting[self.newest % self.length] = self.newest, grey

    def skip(self) -> None:
        """Pass a frame that has no pixels. Nothing can be followed across it."""
        self.advance(None)
        self.first = self.newest + 1

    def _numbers(self) -> Array:
        numbers = np.arange(self.oldest, self.newest + 1)
        return numbers[self.kept[numbers % self.length]]

    def _known(self) -> dict[str, Any]:
        """Its frames at the working size. Their coarser levels are built again."""
        height, width = self.arena.size
        pixels = self.bank.pyramids[:, : height * width].index_select(0, self._rows(self.bank)) if self.bank else None
        return super()._known() | {"frames": None if pixels is None else pixels.view(-1, height, width)}

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        numbers = self._numbers()
        self.latest = int(numbers.max(initial=self.first - 1))
        like = torch.zeros(self.arena.size, dtype=torch.uint8).expand(len(numbers), -1, -1)
        frames = fields.take("frames", OnDevice(like) if len(like) else None)
        if frames is not None:
            self.arena.house([self])
            assert self.bank
            build_pyramids_into(self.bank.pyramids, self._rows(self.bank), [frames], 0, LEVELS)

    def _rows(self, bank: Bank) -> Tensor:
        return torch.from_numpy(self.places[self._numbers() % self.length]).long().to(bank.pyramids.device)

    def close(self) -> None:
        """Give the slots back."""
        if self.bank:
            self.bank.free += self.places.tolist()
        self.bank = None


@inline
def oldest_of(ring: Ring) -> int:
    """`Ring.oldest`, for compiled code."""
    return max(ring.newest - ring.length + 1, ring.first)
