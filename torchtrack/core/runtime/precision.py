"""Half precision for a PyTorch network on a GPU."""

import logging
from collections.abc import Callable, Iterable
from typing import TypeVar

import torch
from torch import Tensor

log = logging.getLogger("torchtrack")
T = TypeVar("T")
HALVED_ON = ("cuda",)  # the types of device


class Precision:
    """Convolutions and products are in float16 while it is `half`. Weights, sums and norms stay in float32."""

    def __init__(self, name: str, device: torch.device) -> None:
        self._name = name
        self._type = device.type
        self.half = device.type in HALVED_ON

    def run(self, network: Callable[[], T]) -> T:
        """The network's answer, without waiting for it."""
        if not self.half:
            return network()
        with torch.autocast(self._type, torch.float16):
            return network()

    def run_checked(self, network: Callable[[], T], values: Callable[[T], Iterable[Tensor]]) -> T:
        """Wait for the answer. If its `values` have overflowed, it is made again, and all later ones, in float32."""
        answer = self.run(network)
        if self.half and not all(own.isfinite().all() for own in values(answer)):
            log.warning("%s overflows in half precision, so it runs in full precision", self._name)
            self.half = False
            return network()
        return answer
