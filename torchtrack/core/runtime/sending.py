"""How our objects travel between processes.

PyTorch has `multiprocessing` send each tensor as shared memory, which holds a file descriptor in both processes. A
list of results has thousands of small tensors, and so runs out of those. Ours are sent by value.
"""

from collections import OrderedDict
from collections.abc import Callable
from multiprocessing.reduction import ForkingPickler
from typing import Any

import torch
from numpy import ndarray as Array
from torch import Tensor


def _tensor(values: Array) -> Tensor:
    return torch.from_numpy(values if values.flags.writeable else values.copy())


class _Values:
    """Arrives as the tensor that it was made from."""

    def __init__(self, tensor: Tensor) -> None:
        self._array = tensor.numpy(force=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return _tensor, (self._array,)


def by_value(value: Any) -> Any:
    """Something to pickle in place of `value`, whose tensors may be within dicts and lists."""
    if isinstance(value, Tensor):
        return _Values(value)
    if isinstance(value, dict):
        return {key: by_value(item) for key, item in value.items()}
    return list(map(by_value, value)) if type(value) is list else value


def send_as(kind: type, reduce: Callable[[Any], tuple[Any, ...]]) -> None:
    """Have `multiprocessing` take objects of this kind apart with `reduce`. Plain pickling stays as it is."""
    ForkingPickler.register(kind, reduce)


class StateDict(dict[str, Any]):
    """A dict that is sent by value. Stored, it is an `OrderedDict`, which `torch.load` takes with `weights_only`."""

    def __reduce__(self) -> tuple[Any, ...]:
        return OrderedDict, (), None, None, iter(self.items())


send_as(StateDict, lambda state: (StateDict, (by_value(state),)))
