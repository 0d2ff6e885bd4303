"""Stand-ins for NVDEC and for onnxruntime's CUDA provider, with the habits that their sources show."""

from types import SimpleNamespace

import av
import torch

from tests.engine.stand_in import Gpu
from torchtrack.core.runtime.onnx_session import Session

CUDA = "CUDAExecutionProvider"


class Altered:
    """An object with some attributes replaced."""

    def __init__(self, real, **replaced):
        vars(self).update(replaced, real=real)

    def __getattr__(self, name):
        return getattr(self.real, name)

    def __setattr__(self, name, value):
        setattr(self.real, name, value)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.real.close()


def nvdec_that_declines(monkeypatch):
    """It takes any video, and then leaves it to software (`_get_hw_format` in av/video/codeccontext.py).

    Returns a list that gets, for each `av.open`, whether it asked for NVDEC and the decoder that it made.
    """
    opened, really_open = [], av.open

    def open_(location, *arguments, hwaccel=None, **options):
        opened.append(attempt := SimpleNamespace(hardware=bool(hwaccel), codec=None))
        container = really_open(location, *arguments, **options)
        stream = container.streams.video[0]
        attempt.codec = stream.codec_context
        if not hwaccel:
            return container
        claimed = Altered(stream, codec_context=Altered(stream.codec_context, is_hwaccel=True))
        return Altered(container, streams=SimpleNamespace(video=[claimed]), demux=lambda _: container.demux(stream))

    Gpu.reset()
    monkeypatch.setattr(av, "open", open_)
    monkeypatch.setattr(av, "CodecContext", SimpleNamespace(create=lambda *_, **__: None))
    monkeypatch.setattr(av.codec.hwaccel, "hwdevices_available", lambda: ["cuda"])
    monkeypatch.setattr("torchtrack.core.runtime.device.runtime", lambda device: Gpu if device.type == "cuda" else None)
    return opened


def cuda_provider(monkeypatch, cudnn=True):
    """Sessions say that they are on the GPU, and compute on the CPU. Returns a list of the shapes that they get.

    cuDNN is loaded at the first convolution, so nothing else fails without it.
    """
    import onnxruntime

    shapes = []

    def run(session, batch):
        shapes.append(tuple(batch.shape))
        if not cudnn and b"Conv" in session.path.read_bytes():
            raise RuntimeError("libcudnn.so.9: cannot open shared object file")
        inputs = {session._input.name: batch.numpy(), **session._other_inputs(batch)}
        return list(map(torch.from_numpy, session._session.run(None, inputs)))

    monkeypatch.setattr(onnxruntime.InferenceSession, "get_providers", lambda _: [CUDA])
    monkeypatch.setattr(Session, "_run", run)
    return shapes
