"""Data association by Markov-chain Monte Carlo."""

import torch
from torch import Tensor

from torchtrack_kernels.mcmc import Graphs, sample

from ._checks import check, check_tensor

_NEVER = -1e4  # nats
_SWEEPS = 40  # proposals for each candidate link, by default


def sample_links(
    times: Tensor, candidates: Tensor, scores: Tensor, *, chains: int = 1, steps: int | None = None, seed: int = 0
) -> Tensor:
    """Draw ways of linking detections into tracks, by Metropolis-Hastings.

    Each detection follows at most one earlier detection, and is followed by at most one. A way of linking has a
    probability in proportion to the exponential of the sum of its links' scores.

    Args:
        times: (B, N) the detections' times or frame numbers, in rising order.
        candidates: (B, N, K) integers: the detections that each may follow. -1 pads a row. One that is out of range,
            repeated, or not earlier both in time and in order is ignored.
        scores: (B, N, K) the log odds of each link against starting a new track. -inf and NaN rule a link out.
        chains: the number of independent draws.
        steps: proposals per chain; by default 40 N K.
        seed: the same one gives the same draws.

    Returns:
        (B, chains, N) int64: the detection that each follows, or -1 where it starts a track.

    Example:
        >>> times = torch.tensor([[0.0, 0.0, 1.0]])
        >>> candidates = torch.tensor([[[-1, -1], [-1, -1], [0, 1]]])
        >>> scores = torch.tensor([[[0.0, 0.0], [0.0, 0.0], [2.0, 0.0]]])
        >>> draws = sample_links(times, candidates, scores, chains=2000)
        >>> round((draws[0, :, 2] == 0).float().mean().item(), 1)  # e^2 / (e^2 + 1 + 1)
        0.8
    """
    check_tensor("scores", scores, "B, N, K", floating=True)
    count, nodes, width = scores.shape
    check(torch.is_tensor(times) and times.shape == (count, nodes), "times must be (B, N), as scores is (B, N, K)")
    check(torch.is_tensor(candidates) and candidates.shape == scores.shape, "candidates must have the shape of scores")
    check(candidates.dtype in (torch.int32, torch.int64), "candidates must be int32 or int64")
    check(times.device == candidates.device == scores.device, "times, candidates and scores must be on one device")
    check(chains >= 1 and (steps is None or 0 <= steps < 2**31), "chains must be positive, and steps not negative")
    if not (count and nodes and width):
        return candidates.new_full((count, chains, nodes), -1, dtype=torch.int64)

    order = torch.arange(nodes, device=scores.device)
    sources = candidates.long().clamp(0, nodes - 1)
    earlier = times.gather(1, sources.flatten(1)).view_as(sources) < times[..., None]
    repeated = (candidates[..., None] == candidates[..., None, :]).tril(-1).any(3)
    usable = (candidates >= 0) & (candidates < order[:, None]) & earlier & ~repeated & (scores > _NEVER)
    ranks = (times.diff(dim=1, prepend=times[:, :1]) > 0).cumsum(1).float()  # exact, however large the times are
    gains = torch.where(usable, scores.detach().float().clamp(max=-_NEVER), 0.0)
    zeros = gains.new_zeros((count, nodes))
    sizes = torch.full((count,), nodes, dtype=torch.int32, device=scores.device)
    # The op also chooses between two types of track. Here the second is ruled out.
    times, start = torch.stack([ranks, ranks], 2), torch.stack([zeros, zeros], 2)
    unary = torch.stack([zeros, zeros + _NEVER], 2)
    sources, links = torch.where(usable, candidates, -1).int(), torch.stack([gains, gains], 3)
    graphs = Graphs(sizes, times, zeros + 1, unary, start, sources, links, gains.new_zeros(count))
    unlinked = torch.stack([zeros - 1, zeros], 1).int()[:, None].expand(-1, chains, -1, -1)
    keys = (torch.arange(count, device=scores.device) + seed % 2**31 * 0x9E3779B1 & 0x7FFFFFFF).int()
    lengths = torch.full_like(sizes, _SWEEPS * nodes * width if steps is None else steps)
    return sample(graphs, unlinked, keys, lengths)[0][:, :, 0].long()
