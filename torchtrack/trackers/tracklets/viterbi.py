"""The best path through a lattice of scores, for a batch of lattices (eq. 1 to 3 of the paper)."""

import torch
from torch import Tensor


def _spread(totals: Tensor, costs: Tensor) -> tuple[Tensor, Tensor]:
    """Along the last axis: each cell's best total after a step, and the cell that the step starts from."""
    radius = len(costs) // 2
    padded = torch.nn.functional.pad(totals, (radius, radius), value=-torch.inf)
    best, step = (padded.unfold(-1, len(costs), 1) - costs).max(-1)
    return best, (step - radius + torch.arange(totals.shape[-1], device=totals.device)).clamp(0, totals.shape[-1] - 1)


def viterbi(scores: Tensor, costs: Tensor) -> tuple[Tensor, Tensor]:
    """Find each path of greatest total score.

    Args:
        scores: (N, steps, H, W) log likelihoods.
        costs: (2r + 1,) of a move of -r to r cells, along either axis. Longer moves are not allowed.

    Returns:
        (N, steps) cells, as row * W + column, and the (N,) totals.
    """
    total, origins = scores[:, 0], []
    for step in range(1, scores.shape[1]):  # the cost is separable, so each axis is maximised in turn
        across, column = _spread(total, costs)
        best, row = (result.mT for result in _spread(across.mT, costs))
        origins.append((row * scores.shape[3] + column.gather(1, row)).flatten(1))
        total = best + scores[:, step]
    totals, cell = total.flatten(1).max(1, keepdim=True)
    path = [cell]
    for origin in reversed(origins):
        path.append(origin.gather(1, path[-1]))
    return torch.cat(path[::-1], 1), totals[:, 0]
