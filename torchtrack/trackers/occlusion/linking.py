"""The motion model for joining broken tracks, learned by breaking whole ones (section 4 of the paper)."""

import numpy as np
import torch
from torch import Tensor

from ...core.state import Saved, saved

TRAIL = 32  # remembered states per track
TIME, _PLACE, HEADING, _UNIT = 0, slice(1, 3), slice(3, 5), 5  # the columns of one: time, x, y, vx, vy and height
_SETTLING = 0.5  # seconds added to a gap, for the noise of its two ends
_WALKING = 0.2  # heights per second; slower people have no direction to speak of


def discrepancies(old: Tensor, new: Tensor) -> Tensor:
    """(..., 2): how far `new` is from where `old` was heading, per second of gap, and the angle between them."""
    gap = new[..., TIME] - old[..., TIME]
    unit = (old[..., _UNIT] + new[..., _UNIT]) / 2
    off_course = new[..., _PLACE] - old[..., _PLACE] - old[..., HEADING] * gap[..., None]
    miss = off_course.norm(dim=-1) / unit / (gap.abs() + _SETTLING)
    speeds = old[..., HEADING].norm(dim=-1), new[..., HEADING].norm(dim=-1)
    cosine = (old[..., HEADING] * new[..., HEADING]).sum(-1) / (speeds[0] * speeds[1]).clamp(min=1e-12)
    return torch.stack([miss, cosine.clamp(-1, 1).acos() * (torch.minimum(*speeds) > _WALKING * unit)], -1)


class LinkModel(Saved):
    """How far people stray from their course over gaps of up to `memory` seconds, learned from their tracks."""

    _random: np.random.Generator = saved("random")
    _samples: float = saved("samples", 20.0)  # at first, the prior's weight
    variances: Tensor = saved("variances", torch.tensor([0.3, 0.6], dtype=torch.float64) ** 2)  # phi_1^2 and phi_2^2

    def __init__(self, memory: float, seed: int) -> None:
        self._memory = memory
        self._random = np.random.default_rng(seed)

    def learn(self, trails: Tensor) -> None:
        """Break each confident track's (TRAIL, 6) trail once, between two random states."""
        picks = torch.from_numpy(np.sort(self._random.integers(0, TRAIL, (len(trails), 2))))
        old, new = trails.take_along_dim(picks[..., None], 1).unbind(1)
        gap = new[:, TIME] - old[:, TIME]
        squares = discrepancies(old, new)[(gap > 0) & (gap <= self._memory)] ** 2
        self._samples = min(self._samples + len(squares), 2000)
        self.variances += (squares - self.variances).sum(0) / self._samples

    def cost(self, old: Tensor, new: Tensor) -> Tensor:
        """Minus the log of eq. 5's motion, angle and time terms."""
        gap = new[..., TIME] - old[..., TIME]
        motion = (discrepancies(old, new) ** 2 / (2 * self.variances.clamp(min=0.01))).sum(-1)
        return torch.where((gap > 0) & (gap < self._memory), motion - (1 - gap / self._memory).log(), torch.inf)
