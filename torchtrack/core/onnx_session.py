"""An ONNX model with one image input, run by onnxruntime."""

import ast
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from .device import Device
from .errors import InputError, optional

_TYPES = {"tensor(float)": torch.float32, "tensor(float16)": torch.float16, "tensor(uint8)": torch.uint8}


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
        outputs: their names.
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
        self._on_gpu = device.cuda and "CUDAExecutionProvider" in runtime.get_available_providers()
        providers = [("CUDAExecutionProvider", {"device_id": device.torch.index})] * self._on_gpu
        try:
            self._session = runtime.InferenceSession(str(path), options, [*providers, "CPUExecutionProvider"])
        except Exception as error:
            raise InputError(f"{path} is not an ONNX model that onnxruntime can load: {_cause(error)}") from error
        inputs = self._session.get_inputs()
        shape = inputs[0].shape if len(inputs) == 1 and inputs[0].type in _TYPES else []
        if len(shape) != 4 or not {1, 3} & {shape[1], shape[3]}:
            found = ", ".join(f"{each.name} {each.shape}" for each in inputs)
            raise InputError(f"{path} must take one batch of images, but its inputs are {found}")
        self.path = path
        self._input = inputs[0]
        self._channels_last = shape[1] not in (1, 3)
        batch, channels, *sides = [shape[axis] for axis in ((0, 3, 1, 2) if self._channels_last else range(4))]
        self._batch = batch if isinstance(batch, int) and batch > 0 else 1
        self._grey = channels == 1
        self.sides = [side if isinstance(side, int) and side > 0 else None for side in sides]
        self.takes_bytes = _TYPES[self._input.type] == torch.uint8
        self.outputs = [output.name for output in self._session.get_outputs()]
        self.metadata = {key: _literal(text) for key, text in self._session.get_modelmeta().custom_metadata_map.items()}

    def size(self, wanted: tuple[int, int]) -> tuple[int, int]:
        """The input's height and width: `wanted`, along any axis that is not fixed."""
        return self.sides[0] or wanted[0], self.sides[1] or wanted[1]

    def __call__(self, image: Tensor) -> list[Array]:
        """All outputs for one (3, H, W) image, each with its batch axis."""
        if self._grey:
            image = image.float().mean(0, keepdim=True)
        batch = (image.permute(1, 2, 0) if self._channels_last else image).expand(self._batch, -1, -1, -1)
        try:
            return self._run(batch.to(_TYPES[self._input.type]).contiguous())
        except Exception as error:
            raise InputError(f"{self.path} fails on an input of {tuple(batch.shape)}: {_cause(error)}") from error

    def _run(self, batch: Tensor) -> list[Array]:
        if not self._on_gpu:
            return self._session.run(None, {self._input.name: batch.cpu().numpy()})
        binding = self._session.io_binding()
        element = np.dtype(str(batch.dtype).removeprefix("torch.")).type
        binding.bind_input(self._input.name, "cuda", batch.device.index, element, tuple(batch.shape), batch.data_ptr())
        for name in self.outputs:
            binding.bind_output(name)
        torch.cuda.current_stream(batch.device).synchronize()  # onnxruntime has a stream of its own
        self._session.run_with_iobinding(binding)
        return binding.copy_outputs_to_cpu()


def _cause(error: Exception) -> str:
    return str(error).partition("\n")[0]
