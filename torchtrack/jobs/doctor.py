"""What this machine can do, found by trying. Each answer is a phrase."""

import contextlib
import importlib.util
import itertools
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from torchtrack_kernels import toolchain

from .. import config
from ..core.errors import InputError, first_line, optional
from ..core.runtime import gpus
from ..core.runtime.device import Device
from ..core.runtime.onnx_session import Session, cpu_cause
from ..engine.runner import Runner
from ..io.frames.nvdec import DevicePicture
from ..io.outputs.encoder import Encoder
from ..io.sources.open_source import open_path
from ..io.synthetic.street import Street

SIZE = (1080, 1920)
_FPS, _SECONDS = 25, 2
_HEADROOM = 0.7  # the share of an engine's speed to plan on; the rest is for crowds
# An ONNX model that sums the channels of a (1, 3, 8, 8) image by a convolution, which on a GPU needs cuDNN.
_CONVOLUTION = bytes.fromhex(
    "08083a530a0f0a01780a01771201792204436f6e761201672a1b080108030801080110014201774a0c0000803f0000803f0000803f"
    "5a1b0a017812160a14080112100a0208010a0208030a0208080a02080862030a017942040a00100d"
)
# By the least memory of a GPU, in GB. A smaller card is a slower one too, and gets the lighter model.
_FOR_A_GPU = {11: "ustc-community/dfine-xlarge-obj2coco", 0: "ustc-community/dfine-medium-obj2coco"}
FAILED = "FAILED"  # starts the answer for something that is there and does not work


def hardware(device: torch.device) -> str:
    """What the device is; for the CPU, also why no GPU can be used, if none can."""
    if device.type == "cuda":
        return f"{torch.cuda.get_device_name(device)}, CUDA {torch.version.cuda}"
    return f"{torch.get_num_threads()} threads" + ("" if gpus.usable() else f"; {gpus.hindrance()}")


def compiler(device: torch.device) -> str:
    """Whether Triton can build its launcher."""
    lack = toolchain.missing()
    return (f"Triton needs {lack}" if lack else "found") + (" (only a GPU needs one)" if device.type != "cuda" else "")


def networks(device: torch.device) -> str:
    """Where ONNX networks run."""
    try:
        runtime = optional("onnxruntime", "an ONNX model")
    except InputError as error:
        return f"none: {error}"
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "probe.onnx")).write_bytes(_CONVOLUTION)
        try:
            session = Session(path, Device(device))
            [sums] = session(torch.ones((3, 8, 8), device=device))
        except InputError as error:
            need = "; on a GPU onnxruntime needs cuDNN 9, for the same CUDA as its own" * (device.type == "cuda")
            return f"{FAILED}: a convolution does not run ({first_line(error.__cause__ or error)}){need}"
    if not np.allclose(sums, 3):
        return f"{FAILED}: a convolution gives wrong values"
    if session.on_gpu or device.type != "cuda":
        return f"on {device}"
    offered = "CUDAExecutionProvider" in runtime.get_available_providers()
    return f"{FAILED if offered else 'on the CPU'}: {cpu_cause(offered)}"


def detector(device: torch.device) -> str:
    """Which one suits this machine, and what it still needs. It is a rule of thumb: nothing is downloaded or timed."""
    if device.type == "cuda":
        memory = torch.cuda.get_device_properties(device).total_memory / 1e9
        name = next(f"hf:{name}" for least, name in _FOR_A_GPU.items() if memory >= least)
        choice, packages = f"--detector {name} suits a GPU of {memory:.0f} GB", ["transformers", "timm"]
    else:
        choice, packages = "--detector rtmdet suits a CPU; hog, the default, needs no download", ["onnxruntime"]
    missing = [package for package in packages if not importlib.util.find_spec(package)]
    return choice + (f". First: pip install {' '.join(missing)}" if missing else "")


@contextlib.contextmanager
def footage(video: Path | None) -> Iterator[Path]:
    """The user's video, or else a synthetic one for as long as the context lasts."""
    if video:
        yield video
        return
    with tempfile.TemporaryDirectory() as folder:
        encoder = Encoder(path := Path(folder, "street.mp4"), _FPS)
        for index, (image, _) in enumerate(Street(SIZE, _FPS, _SECONDS, 10).frames()):
            encoder.write(image, index / _FPS)
        encoder.close(True)
        yield path


def decoding(video: Path, device: torch.device) -> str:
    """How this video is decoded, and whether NVDEC's colours are those of software."""
    pictures = []
    for gpu in dict.fromkeys([None, device.index if device.type == "cuda" else None]):
        with contextlib.closing(open_path(video, None, gpu)) as source:
            pictures.append(next(source.frames()).picture)
    if not (pictures[0] and pictures[-1]):
        raise InputError(f"{video} has no pixels")
    if not isinstance(pictures[-1], DevicePicture):
        return "software"
    error = np.abs(pictures[0].bgr().astype(int) - pictures[-1].bgr()).mean()
    return "NVDEC, with frames kept on the GPU" if error < 4 else f"{FAILED}: NVDEC differs by {error:.0f} grey levels"


def capacity(video: Path, device: torch.device) -> str:
    """How many cameras like this video one engine carries with no option set, decoding included."""
    settings = config.load(device=str(device), end=10)
    for cameras in (1, 16 if device.type == "cuda" else 2):  # the first run loads the kernels
        with contextlib.closing(Runner(settings.device)) as runner:
            feeds = [runner.add(str(n), video, settings) for n in range(cameras)]
            start = time.perf_counter()
            results = list(itertools.chain.from_iterable(runner.step() for _ in iter(runner.feeds.__len__, 0)))
            rate = len(results) / (time.perf_counter() - start)
        if error := next((feed.error for feed in feeds if feed.error), None):
            raise error
    height, width = results[0].size or (0, 0)
    fps = results[-1].index / results[-1].time if results[-1].time else _FPS
    carried = _HEADROOM * rate / fps
    return (
        f"{rate:.0f} frames a second in one engine: plan on {carried:.1f} cameras of {width}x{height} at {fps:.0f} fps"
    )
