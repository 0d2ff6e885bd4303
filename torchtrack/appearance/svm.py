"""One-class support vector machines trained online, one per person, in a batch.

The update is Kivinen, Smola and Williamson's (Keaikitse et al., eq. 3 to 7), with a Gaussian kernel
and a fixed budget of support vectors: a new one replaces the one that has decayed most.
"""

import torch
from torch import Tensor

BUDGET = 24
_GAMMA = 1.5  # for features of unit length


def untrained(count: int, length: int) -> dict[str, Tensor]:
    """The columns of `count` machines."""
    shapes = {"vectors": (BUDGET, length), "alphas": (BUDGET,), "offset": (), "samples": ()}
    return {name: torch.zeros(count, *shape) for name, shape in shapes.items()}


def response(vectors: Tensor, alphas: Tensor, features: Tensor) -> Tensor:
    """w . phi(x) for (..., BUDGET, D) vectors and (..., D) features. It exceeds the offset for the person's own."""
    return (alphas * torch.exp(-_GAMMA * (vectors - features[..., None, :]).square().sum(-1))).sum(-1)


def learn(
    vectors: Tensor, alphas: Tensor, offset: Tensor, samples: Tensor, features: Tensor, nu: float
) -> tuple[Tensor, ...]:
    """One step of stochastic gradient descent for each machine."""
    rate = (samples + 1).rsqrt().clamp(min=0.2)
    outside = (response(vectors, alphas, features) < offset) | (samples == 0)
    alphas = alphas * (1 - nu * rate)[:, None]
    place = outside[:, None] & (torch.arange(BUDGET, device=alphas.device) == alphas.argmin(1, keepdim=True))
    vectors = torch.where(place[..., None], features[:, None], vectors)
    alphas = torch.where(place, rate[:, None], alphas)
    offset = torch.where(samples == 0, 0.7, offset + rate * (nu - outside.float()))
    return vectors, alphas, offset, samples + 1
