"""The best path through a lattice of scores, for a batch of lattices (eq. 1 to 3 of the paper)."""

import torch
from torch import Tensor


def viterbi(scores: Tensor, radius: int) -> tuple[Tensor, Tensor]:
    """Find each path of greatest total score that moves at most `radius` cells a step along each axis.

    Args:
        scores: (N, steps, H, W) log likelihoods.

    Returns:
        (N, steps) cells, as row * W + column, and the (N,) totals.
    """
    total, origins = scores[:, 0], []
    for step in range(1, scores.shape[1]):
        # The gate of eq. 3 is uniform, so the best predecessor is a max-pool, done one axis at a time.
        across, column = torch.nn.functional.max_pool2d_with_indices(total, (1, 2 * radius + 1), 1, (0, radius))
        best, row = torch.nn.functional.max_pool2d_with_indices(across, (2 * radius + 1, 1), 1, (radius, 0))
        origins.append(column.flatten(1).gather(1, row.flatten(1)))
        total = best + scores[:, step]
    totals, cell = total.flatten(1).max(1, keepdim=True)
    path = [cell]
    for origin in reversed(origins):
        path.append(origin.gather(1, path[-1]))
    return torch.cat(path[::-1], 1), totals[:, 0]
