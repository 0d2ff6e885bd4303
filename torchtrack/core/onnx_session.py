"""An ONNX model with one image input, run by onnxruntime."""

from pathlib import Path

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from .device import Device
from .errors import InputError, optional

_TYPES = {"tensor(float)": torch.float32, "tensor(float16)": torch.float16, "tensor(uint8)": torch.uint8}


class Session:
    """A loaded model. `size` is its input's height and width: `default_size` along any axis that is dynamic."""

    def __init__(self, path: Path, device: Device, default_size: tuple[int, int]) -> None:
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
            raise InputError(
                f"{path} is not an ONNX model that onnxruntime can load: {str(error).splitlines()[0]}"
            ) from error
        self._input, *others = self._session.get_inputs()
        shape = self._input.shape
        if others or len(shape) != 4 or 3 not in (shape[1], shape[3]) or self._input.type not in _TYPES:
            found = ", ".join(f"{i.name} {i.shape}" for i in self._session.get_inputs())
            raise InputError(f"{path} must take one batch of colour images, but its inputs are {found}")
        self._channels_last = shape[1] != 3
        sides = shape[1:3] if self._channels_last else shape[2:]
        height, width = (
            side if isinstance(side, int) else default for side, default in zip(sides, default_size, strict=True)
        )
        self.size = height, width
        self._batch = shape[0] if isinstance(shape[0], int) else 1

    def __call__(self, image: Tensor) -> list[Array]:
        """All outputs for one (3, H, W) image."""
        batch = (image.permute(1, 2, 0) if self._channels_last else image).expand(self._batch, -1, -1, -1)
        batch = batch.to(_TYPES[self._input.type]).contiguous()
        if not self._on_gpu:
            return self._session.run(None, {self._input.name: batch.cpu().numpy()})
        binding = self._session.io_binding()
        element = np.dtype(str(batch.dtype).removeprefix("torch.")).type
        binding.bind_input(self._input.name, "cuda", batch.device.index, element, tuple(batch.shape), batch.data_ptr())
        for output in self._session.get_outputs():
            binding.bind_output(output.name)
        torch.cuda.current_stream(batch.device).synchronize()  # onnxruntime has a stream of its own
        self._session.run_with_iobinding(binding)
        return binding.copy_outputs_to_cpu()
