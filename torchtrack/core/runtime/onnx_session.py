"""An ONNX model that takes an image, run by onnxruntime."""

import ast
import contextlib
import logging
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ..errors import InputError, first_line, optional
from .device import Device
from .proven_batches import ProvenBatches

log = logging.getLogger("torchtrack")
_CUDA = "CUDAExecutionProvider"
FRAME_SIZE, _MASK = "orig_target_sizes", "pixel_mask"  # the inputs that may go with the image
_TYPES = {"tensor(float)": torch.float32, "tensor(float16)": torch.float16, "tensor(uint8)": torch.uint8}


def cpu_cause(offered: bool) -> str:
    """Why a network does not run on the GPU, given whether onnxruntime lists the provider."""
    if offered:
        return "onnxruntime could not load its CUDA provider; it must be built for the same CUDA as PyTorch"
    return "pip uninstall onnxruntime, and then install the gpu extra, which is onnxruntime-gpu"


def _literal(text: str) -> Any:
    """Exporters store Python or JSON values as text."""
    try:
        return ast.literal_eval(text)
    except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        return text


class Session:
    """A loaded model.

    Attributes:
        sides: its input's height and width, each None if any will do.
        takes_bytes: its input is uint8, so it does its own normalisation.
        on_gpu: it runs there, and so takes and leaves its tensors there.
        inputs, outputs: their names.
        metadata: what its exporter stored in it.
    """

    def __init__(self, path: Path, device: Device) -> None:
        runtime = optional("onnxruntime", "an ONNX model")
        if not path.is_file():
            raise InputError(f"cannot read {path}: no such file")
        options = runtime.SessionOptions()
        options.intra_op_num_threads = torch.get_num_threads()
        options.log_severity_level = 4
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # idle threads leave the cores to flow
        options.add_session_config_entry("session.set_denormal_as_zero", "1")
        offered = device.cuda and _CUDA in runtime.get_available_providers()
        # Each change of the input's shape has every convolution planned again, and this is the quick way to plan.
        providers = [(_CUDA, {"device_id": device.torch.index, "cudnn_conv_algo_search": "HEURISTIC"})] * offered
        try:
            with _flushing_denormals(), contextlib.redirect_stdout(sys.stderr):  # it prints why it falls back
                self._session = runtime.InferenceSession(str(path), options, [*providers, "CPUExecutionProvider"])
        except Exception as error:
            raise InputError(f"{path} is not an ONNX model that onnxruntime can load: {first_line(error)}") from error
        self._session.disable_fallback()  # or a run that fails would move it to the CPU, behind our back
        self._device = device
        self.on_gpu = _CUDA in self._session.get_providers()
        if device.cuda and not self.on_gpu:
            log.warning("%s runs on the CPU: %s", path.name, cpu_cause(offered))
        inputs = self._session.get_inputs()
        self._others = [each for each in inputs if each.name in (FRAME_SIZE, _MASK)]
        images = [each for each in inputs if each.name not in (FRAME_SIZE, _MASK)]
        shape = images[0].shape if len(images) == 1 and images[0].type in _TYPES else []
        if len(shape) != 4 or (isinstance(shape[1], int) and not {1, 3} & {shape[1], shape[3]}):
            found = ", ".join(f"{each.name} {each.shape}" for each in inputs)
            raise InputError(
                f"{path} must take one batch of images, but its inputs are {found}; wrap it in a Python callable"
            )
        self.path = path
        self._input, self.inputs = images[0], [each.name for each in inputs]
        self._channels_last = shape[1] not in (1, 3) and shape[3] in (1, 3)
        batch, channels, *sides = [shape[axis] for axis in ((0, 3, 1, 2) if self._channels_last else range(4))]
        self._batch = batch if isinstance(batch, int) and batch > 0 else 1
        self._batches = ProvenBatches(self._run, self._single) if self.on_gpu and not isinstance(batch, int) else None
        self._grey = channels == 1
        self.sides = [side if isinstance(side, int) and side > 0 else None for side in sides]
        self.takes_bytes = _TYPES[self._input.type] == torch.uint8
        self.outputs = [output.name for output in self._session.get_outputs()]
        self.metadata = {key: _literal(text) for key, text in self._session.get_modelmeta().custom_metadata_map.items()}

    def size(self, wanted: tuple[int, int]) -> tuple[int, int]:
        """The input's height and width: `wanted`, along any axis that is not fixed."""
        return self.sides[0] or wanted[0], self.sides[1] or wanted[1]

    def __call__(self, image: Tensor) -> list[Array]:
        """All outputs for one (3, H, W) image, on the host and each with its batch axis."""
        return [output.cpu().numpy() for output in self.each(image[None])[0]]

    def each(self, images: Tensor) -> list[list[Tensor]]:
        """The outputs for each of (B, 3, H, W) images, each with a batch axis of one, where the network runs.

        A GPU takes them in batches if the model does. On the CPU a batch is no faster, and would round differently.
        """
        if self._grey:
            images = images.float().mean(1, keepdim=True)
        images = (images.permute(0, 2, 3, 1) if self._channels_last else images).to(_TYPES[self._input.type])
        return self._batches(images) if self._batches else list(map(self._single, images))

    def _single(self, image: Tensor) -> list[Tensor]:
        try:
            return self._run(image.expand(self._batch, -1, -1, -1).contiguous())
        except Exception as error:
            shape = (self._batch, *image.shape)
            raise InputError(f"{self.path} fails on an input of {shape}: {first_line(error)}") from error

    def _other_inputs(self, batch: Tensor) -> dict[str, Array]:
        """The input's own width and height, for its boxes to be scaled to; and a mask that hides nothing."""
        size, values = batch.shape[1:3] if self._channels_last else batch.shape[2:], {}
        for each in self._others:
            if each.name == FRAME_SIZE:
                values[each.name] = np.tile(np.array(size[::-1], _dtype(each.type)), (len(batch), 1))
            else:
                sides = [own if isinstance(own, int) else side for own, side in zip(each.shape[-2:], size, strict=True)]
                values[each.name] = np.ones((len(batch), *sides), _dtype(each.type))
        return values

    def _run(self, batch: Tensor) -> list[Tensor]:
        others = self._other_inputs(batch)
        if not self.on_gpu:
            with _flushing_denormals():
                outputs = self._session.run(None, {self._input.name: batch.cpu().numpy(), **others})
            return list(map(torch.from_numpy, outputs))
        binding, number = self._session.io_binding(), batch.device.index
        element = np.dtype(str(batch.dtype).removeprefix("torch.")).type
        binding.bind_input(self._input.name, "cuda", number, element, tuple(batch.shape), batch.data_ptr())
        for name, value in others.items():
            binding.bind_cpu_input(name, value)
        for name in self.outputs:
            binding.bind_output(name, "cuda", number)
        # onnxruntime has a stream of its own. It waits for that before it returns, but knows nothing of ours.
        stream = self._device.current_stream()
        stream.synchronize()
        self._session.run_with_iobinding(binding)
        values = binding.get_outputs()
        outputs = [_view(value, batch.device).clone() for value in values]
        stream.synchronize()  # before it takes the memory of `values` back
        return outputs


def _dtype(onnx_type: str) -> np.dtype[Any]:
    name = onnx_type.removeprefix("tensor(").removesuffix(")")
    return np.dtype({"float": "float32", "double": "float64"}.get(name, name))


def _view(value: Any, device: torch.device) -> Tensor:
    """An `OrtValue` in a GPU's memory as a tensor, which is valid for as long as the value is."""
    kind = _dtype(value.data_type())
    if 0 in value.shape():
        return torch.empty(value.shape(), dtype=getattr(torch, kind.name), device=device)
    interface = {"shape": tuple(value.shape()), "typestr": kind.str, "data": (value.data_ptr(), False), "version": 2}
    return torch.as_tensor(SimpleNamespace(__cuda_array_interface__=interface), device=device)


@contextlib.contextmanager
def _flushing_denormals() -> Iterator[None]:
    """Some networks are full of tiny numbers, on which a CPU is several times slower. This thread is put back after."""
    flushing = math.ulp(0.0) * 2 == 0
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(flushing)
