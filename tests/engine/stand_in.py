"""A stand-in for a GPU. It computes on the CPU, and fails where a real one would race or mix devices.

Each stream has a vector clock: for every stream, how much of its work is known to be done before its own next.
It is the machine's GPU 1, and a thread starts on GPU 0.
"""

import contextlib
import threading
import weakref
from collections import Counter

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

META = torch.device("meta")
_WAITING = ("_local_scalar_dense", "nonzero", "masked_select", "equal", "unique", "index_put_")


class Stream:
    def __init__(self, device=None):
        self.clock = Counter()

    def wait_stream(self, other):
        self.clock |= other.clock

    def synchronize(self):
        Gpu.host.clock |= self.clock


class Memory:
    """One allocation. When it is freed, its own stream may write to it again at once."""

    def __init__(self, stream):
        self.written = None
        self.reads, self.recorded = {}, set()
        weakref.finalize(self, Gpu.freed, stream, self.reads, self.recorded, Gpu.faults)


class Gpu:
    """What `torch.cuda` is to a real one."""

    Stream = Stream
    lock = threading.RLock()
    host = Stream()  # what the host has waited for; it outlasts a reset, as cached tensors do

    @classmethod
    def reset(cls):
        cls.default, cls.local = Stream(), threading.local()
        cls.faults = []
        cls.contexts = {1}  # the GPUs on which one is open
        cls.uploads = 0
        cls.waits = []  # (thread, op, bytes), whenever the host waits

    @classmethod
    def current_device(cls):
        return getattr(cls.local, "device", 0)

    @classmethod
    @contextlib.contextmanager
    def device(cls, _):
        """Going back opens no context (`MaybeExchangeDevice` in c10/cuda/CUDAFunctions.cpp)."""
        before, cls.local.device = cls.current_device(), 1
        try:
            yield
        finally:
            cls.local.device = before

    @classmethod
    def default_stream(cls, device=None):
        return cls.default

    @classmethod
    def current_stream(cls, device=None):
        return getattr(cls.local, "stream", cls.default)

    @classmethod
    @contextlib.contextmanager
    def stream(cls, stream):
        """Going back selects the earlier stream's GPU (`THCPModule_setStream_wrap`), which opens a context."""
        before, cls.local.stream = cls.current_stream(), stream
        try:
            yield
        finally:
            cls.local.stream = before
            cls.contexts.add(cls.current_device())

    @classmethod
    def freed(cls, owner, reads, recorded, faults):
        for stream, tick in list(reads.items()):
            if stream not in recorded and max(owner.clock[stream], cls.host.clock[stream]) < tick:
                faults.append("memory is reused while another stream reads it")

    @classmethod
    def launch(cls, name, memories):
        stream = cls.current_stream()
        stream.wait_stream(cls.host)
        stream.clock[stream] += 1
        for memory in memories:
            if memory.written and stream.clock[memory.written[0]] < memory.written[1]:
                cls.faults.append(f"{name} reads a tensor before its producer was waited for")
            memory.reads[stream] = stream.clock[stream]
        return stream


class Elsewhere(torch.Tensor):
    """A tensor on the stand-in."""

    @staticmethod
    def __new__(cls, values, memory=None):
        tensor = cls._make_wrapper_subclass(
            cls, values.shape, values.stride(), values.storage_offset(), dtype=values.dtype, device="meta"
        )
        tensor.values, tensor.memory = values, memory or Memory(stream := Gpu.current_stream())
        if not memory:
            tensor.memory.written = stream, stream.clock[stream]
        return tensor

    def record_stream(self, stream):
        self.memory.recorded.add(stream)

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return Mode.__torch_dispatch__(None, function, types, args, kwargs)


class Mode(TorchDispatchMode):
    """Makes `meta` behave as a second device that holds real values. A mode holds for one thread."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__.partition(".")[0]
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        there = [tensor for tensor in tensors if isinstance(tensor, Elsewhere)]
        assert not there or all(isinstance(t, Elsewhere) or not t.dim() for t in tensors), f"{function} mixes devices"
        target = kwargs["device"].type == "meta" if kwargs.get("device") else bool(there)
        if kwargs.get("device"):
            kwargs["device"] = torch.device("cpu")
        args_here, kwargs_here = tree_map_only(Elsewhere, lambda t: t.values, (args, kwargs))
        result = function(*args_here, **kwargs_here)
        if not (there or target):
            return result
        if function.is_view:
            return tree_map_only(torch.Tensor, lambda view: Elsewhere(view, there[0].memory), result)
        with Gpu.lock:
            stream = Gpu.launch(name, [tensor.memory for tensor in there])
            Gpu.uploads += name == "_to_copy" and not there
            if name == "_to_copy" and not there and not kwargs.get("non_blocking"):
                stream.synchronize()  # as PyTorch does after a blocking upload
            if not target or name in _WAITING:
                stream.synchronize()
                Gpu.waits.append((threading.current_thread().name, name, 0 if target else there[0].values.nbytes))
            if function._schema.is_mutable:
                there[0].memory.written = stream, stream.clock[stream]
                return None if result is None else args[0]
            return tree_map_only(torch.Tensor, Elsewhere, result) if target else result


class Literals(TorchFunctionMode):
    """For `meta`, `torch.tensor` drops its values before any dispatch. For a GPU it uploads them, and waits."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.tensor, torch.as_tensor) and torch.device(kwargs.get("device") or "cpu") == META:
            return args[0] if isinstance(args[0], Elsewhere) else function(*args, **kwargs | {"device": "cpu"}).to(META)
        return function(*args, **kwargs)


class Decoded:
    """A PyAV frame as NVDEC would give it: NV12 with padded rows, written on the default stream."""

    def __init__(self, frame):
        self._frame = frame
        self.format = type("Format", (), {"name": "cuda"})
        planes = torch.from_numpy(frame.reformat(format="nv12").to_ndarray()).repeat(1, 2)[:, : frame.width]
        with Gpu.device(META), Gpu.stream(Gpu.default), Gpu.lock:
            Gpu.launch("decode", [])
            self.planes = [Elsewhere(planes[: frame.height]), Elsewhere(planes[frame.height :].unflatten(1, (-1, 2)))]

    def reformat(self, **options):
        Gpu.waits.append((threading.current_thread().name, "reformat", self._frame.width * self._frame.height))
        return self._frame.reformat(**options)

    def __getattr__(self, name):
        return getattr(self._frame, name)


@contextlib.contextmanager
def installed(monkeypatch, nvdec=True):
    """Within this, every engine runs on the stand-in. With `nvdec`, it decodes files there."""
    from torchtrack.engine.detector_thread import DetectorThread
    from torchtrack.io.sources.video import VideoFile

    def in_mode(*arguments):
        with Mode(), Literals():
            return run(*arguments)

    Gpu.reset()
    run, frames_of = DetectorThread._run, VideoFile._frames_of
    with monkeypatch.context() as patch, Mode(), Literals():
        patch.setattr(DetectorThread, "_run", in_mode)
        if nvdec:
            patch.setattr(VideoFile, "_frames_of", lambda *arguments: list(map(Decoded, frames_of(*arguments))))
        patch.setattr("torchtrack.io.frames.nvdec._planes", lambda frame: frame.planes)
        patch.setattr("torchtrack.engine.resources.resolve", lambda _: META)
        patch.setattr("torchtrack.core.runtime.device.runtime", lambda device: Gpu if device == META else None)
        patch.setattr("torchtrack.core.runtime.device.pinned", lambda shape, dtype: torch.empty(shape, dtype=dtype))
        yield
