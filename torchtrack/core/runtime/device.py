"""The only door between the host and the device."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from . import process
from .deferred import Deferred


def runtime(device: torch.device) -> Any:
    """The module with the device's streams, or None if it has none. All use of streams starts here."""
    return torch.cuda if device.type == "cuda" else None


@contextlib.contextmanager
def on_stream(device: torch.device, stream: Any) -> Iterator[None]:
    """Launch this thread's work on a stream of `device`.

    Leaving a stream goes back to the earlier one by selecting its GPU, which opens a context there. For a thread that
    has chosen no GPU that is GPU 0, so this one is chosen first. Leaving a device opens nothing.
    """
    with runtime(device).device(device), runtime(device).stream(stream):
        yield


def pinned(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Host memory that a GPU can copy from while the host goes on."""
    return torch.empty(shape, dtype=dtype, pin_memory=True)


def padded(arrays: Sequence[Array], fill: float = 0) -> Array:
    """Stack arrays, padding each axis to the largest."""
    if len(arrays) == 1:
        return arrays[0][None]
    out = np.full((len(arrays), *np.max([array.shape for array in arrays], 0)), fill, arrays[0].dtype)
    for place, array in zip(out, arrays, strict=True):
        place[tuple(map(slice, array.shape))] = array
    return out


def _bytes(tensor: Tensor) -> Tensor:
    flat = tensor.contiguous().view(-1)
    return flat.as_strided(flat.shape, (1,)).view(torch.uint8)  # a single value counts as contiguous at any stride


class Device:
    """One thread's copies. Only asking for a download's result makes the host wait."""

    def __init__(self, device: torch.device) -> None:
        process.prepare()
        self.torch = device
        self._on_host = device.type == "cpu"
        self.runtime = runtime(device)
        self.cuda = self.runtime is not None
        self._copies = self.runtime.Stream(device) if self.cuda else None
        self._waiting: list[tuple[Tensor, list[Array]]] = []  # each download, and where its values are to go
        self._scratch = np.empty(0, np.uint8)

    def __reduce__(self) -> tuple[Any, ...]:
        """Streams and copies stay in their process."""
        return Device, (self.torch,)

    def current_stream(self) -> Any:
        """The stream on which this thread launches its work."""
        return self.runtime.current_stream(self.torch)

    def upload(self, array: Array) -> Tensor:
        """Copy an array to the device without waiting. On the CPU the tensor shares its memory."""
        host = torch.from_numpy(array if array.flags.carray else np.array(array, order="C"))
        return host if self._on_host else self._send(host)

    def upload_all(self, *arrays: Array) -> list[Tensor]:
        """Upload many small tables in one copy."""
        if self._on_host:
            return [self.upload(array) for array in arrays]
        return self._send_packed([[array] for array in arrays], stacked=False)

    def upload_with_frames(self, frames: Sequence[Array | Tensor], tables: Sequence[Array]) -> tuple[list[Tensor], ...]:
        """Same-sized uint8 frames as batches, each (B_i, ...), and small tables. All that is on the host is one copy.

        Frames that are already on the device are not copied.
        """
        if self._on_host:
            return [self.upload(frame[None]) for frame in map(np.asarray, frames)], self.upload_all(*tables)
        arrays = [frame for frame in frames if isinstance(frame, np.ndarray)]
        there = self._send_packed([*([table] for table in tables), *([arrays] if arrays else [])], stacked=bool(arrays))
        if len(arrays) == len(frames):
            return there[len(tables) :], there[: len(tables)]
        uploaded = iter(there[-1].split(1) if arrays else ())
        batches = [next(uploaded) if isinstance(own, np.ndarray) else own.to(self.torch)[None] for own in frames]
        return batches, there[: len(tables)]

    def stack_with_tables(
        self, images: Sequence[Array | Tensor], tables: Sequence[Array]
    ) -> tuple[Tensor, list[Tensor]]:
        """A brief `stack`, and small tables. All that is on the host is one copy."""
        if self._on_host:
            return self.stack(images, brief=True), self.upload_all(*tables)
        batches, there = self.upload_with_frames(images, tables)
        return torch.cat(batches) if len(batches) > 1 else batches[0].contiguous(), there

    def _send_packed(self, parts: Sequence[Sequence[Array]], stacked: bool) -> list[Tensor]:
        """Each part is one array. Only the last may be more, which are `stacked`."""
        sizes = [len(part) * part[0].nbytes for part in parts]
        aligned = [-(-size // 16) * 16 for size in sizes]
        starts = list(itertools.accumulate(aligned, initial=0))
        length = starts[-1] + 16  # never empty
        staging = pinned([length], torch.uint8) if self.cuda else torch.empty(length, dtype=torch.uint8)
        for part, start, size in zip(parts, starts, sizes, strict=False):
            np.stack(
                part, out=staging.numpy()[start : start + size].view(part[0].dtype).reshape(len(part), *part[0].shape)
            )
        there = self._send(staging, staged=True)
        shapes = [part[0].shape for part in parts]
        shapes[-1] = (len(parts[-1]), *shapes[-1]) if stacked else shapes[-1]
        return [
            there[start : start + size].view(getattr(torch, part[0].dtype.name)).view(shape)
            for part, start, size, shape in zip(parts, starts, sizes, shapes, strict=False)
        ]

    def stack(self, images: Sequence[Array | Tensor], brief: bool = False) -> Tensor:
        """Bring same-sized uint8 images together on the device, in one copy if they are on the host.

        A `brief` result is valid only until the next one, which spares the CPU the cost of fresh memory.
        """
        arrays = [image for image in images if isinstance(image, np.ndarray)]
        if len(arrays) < len(images):
            return torch.stack([self.upload(x) if isinstance(x, np.ndarray) else x.to(self.torch) for x in images])
        if self._copies is None and len(arrays) == 1:
            return self.upload(arrays[0][None])
        if self._copies is None:
            size = len(arrays) * arrays[0].size
            if brief and len(self._scratch) < size:
                self._scratch = np.empty(size, np.uint8)
            out = self._scratch[:size].reshape(-1, *arrays[0].shape) if brief else None
            return self.upload(np.stack(arrays, out=out))
        return self._send_packed([arrays], stacked=True)[0]

    def _send(self, host: Tensor, staged: bool = False) -> Tensor:
        if self._copies is None:
            return host.to(self.torch)
        # PyTorch's allocator recycles a pinned buffer only when its copy is done. The copy has its own
        # stream, so it overlaps whatever the compute and detector streams are running.
        compute = self.current_stream()
        host = host if staged else pinned(host.shape, host.dtype).copy_(host)
        with on_stream(self.torch, self._copies):
            tensor = host.to(self.torch, non_blocking=True)
        compute.wait_stream(self._copies)
        tensor.record_stream(compute)
        return tensor

    def start_download(self, tensor: Tensor) -> Deferred[Array]:
        """Queue a tensor for the next copy to the host. Asking for one fetches all that are queued, in one copy."""
        if tensor.is_cpu:
            return Deferred(tensor.numpy)
        arrived: list[Array] = []
        self._waiting.append((tensor, arrived))

        def read() -> Array:
            if not arrived:
                self.finish_downloads()
            return arrived[0]

        return Deferred(read)

    def finish_downloads(self) -> None:
        """Wait for every copy that is queued."""
        if not self._waiting:
            return
        copies = sorted(self._waiting, key=lambda copy: -copy[0].itemsize)  # keeps each one aligned
        flat = [_bytes(tensor) for tensor, _ in copies]
        host = (torch.cat(flat) if len(flat) > 1 else flat[0]).cpu().numpy()
        for (tensor, arrived), part in zip(copies, np.split(host, np.cumsum(list(map(len, flat)))), strict=False):
            arrived.append(part.view(str(tensor.dtype).removeprefix("torch.")).reshape(tensor.shape))
        self._waiting.clear()

    def download(self, tensor: Tensor) -> Array:
        """Copy a tensor to the host now, with any others that are queued."""
        return self.start_download(tensor).result()
