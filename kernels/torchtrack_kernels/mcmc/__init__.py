"""Markov-chain Monte Carlo data association (Benfold and Reid, CVPR 2011).

A camera's window is a graph. A *node* is a detection, or a run of detections already settled; nodes
are ordered by their start. Each has K *candidates*, earlier nodes that it may follow. A hypothesis
gives each node a predecessor (or -1) and each track a type. Cameras are padded to the same N.

The log posterior of a hypothesis with J tracks of L detections each is

    sum of unary[node, type] + sum of scores[link, type] + sum of start[first node, type]
        + prior * (log J! + sum of L log L)

Proposals are numbered, and proposal n depends only on n and the camera's key. A back end may
evaluate any number of them at once against the current state, provided that it applies only the
first one accepted and resumes after it. The chain is then exactly the sequential one, although the
prior couples all tracks, and a camera's result does not depend on the others in its batch.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..dispatch import define, require
from .layout import PARAMETERS
from .packing import layout as packed_layout


class Graphs(NamedTuple):
    """The windows of G cameras."""

    sizes: Tensor  # (G,) int32: nodes in use
    times: Tensor  # (G, N, 2) float32: start and end
    counts: Tensor  # (G, N) float32: detections in the node
    unary: Tensor  # (G, N, 2) float32, by type
    start: Tensor  # (G, N, 2) float32, by type
    candidates: Tensor  # (G, N, K) int32, distinct within a row, -1 for none
    scores: Tensor  # (G, N, K, 2) float32, by type
    prior: Tensor  # (G,) float32: 1 for eq. 2, 0 to leave it out


_score = define(
    __name__,
    "score_links(Tensor states, Tensor times, Tensor candidates, Tensor flows, Tensor parameters) -> Tensor",
    lambda states, times, candidates, flows, parameters: states.new_empty((*candidates.shape, 2)),
)
_sample = define(
    __name__,
    "sample(Tensor hypotheses, Tensor keys, Tensor steps, bool greedy, Tensor sizes, Tensor times, Tensor counts,"
    " Tensor unary, Tensor start, Tensor candidates, Tensor scores, Tensor prior) -> (Tensor, Tensor, Tensor)",
    lambda hypotheses, *_: (
        torch.empty_like(hypotheses),
        torch.empty_like(hypotheses),
        hypotheses.new_empty((*hypotheses.shape[:2], 2), dtype=torch.float32),
    ),
)
_search = define(
    __name__,
    "search(Tensor windows, int cameras, int nodes, int width, int chains, int draws) -> Tensor",
    lambda windows, cameras, nodes, _, chains, draws: windows.new_empty((cameras, 1 + draws * bool(chains), 2, nodes)),
)


def score_links(states: Tensor, times: Tensor, candidates: Tensor, flows: Tensor, parameters: Tensor) -> Tensor:
    """Log density of each node's position and scale given each candidate's: eq. 7, 8 and 10 to 15.

    Args:
        states: (G, N, 2, 3, 5) float32; see `layout.py`.
        times, candidates: as in `Graphs`.
        flows: (G, N, K, M, 2) float32: estimates of the link's displacement in pixels, NaN for none.
        parameters: (G, 13) float32; see `layout.py`.

    Returns:
        (G, N, K, 2): for a pedestrian and for a stationary false positive; 0 in empty places.
    """
    count, nodes, _ = candidates.shape
    require(candidates.dtype == torch.int32, "candidates must be int32")
    require(all(x.dtype == torch.float32 for x in (states, times, flows, parameters)), "expected float32")
    require(states.shape == (count, nodes, 2, 3, 5) and times.shape == (count, nodes, 2), "one state per node")
    require(flows.shape[:3] == candidates.shape and parameters.shape == (count, PARAMETERS), "shapes disagree")
    return _score(states, times, candidates, flows, parameters)


def sample(
    graphs: Graphs, hypotheses: Tensor, keys: Tensor, steps: Tensor, greedy: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """Advance C Metropolis-Hastings chains per camera.

    Args:
        graphs: the windows.
        hypotheses: (G, C, 2, N) int32: each node's predecessor, and its track's type.
        keys: (G,) int32 seeds.
        steps: (G,) int32: proposals per chain.
        greedy: visit all moves in order and accept only gains, stopping early at a local maximum.

    Returns:
        The last hypotheses, the best ones visited, and (G, C, 2) how far the log posterior of each
        lies above the starting one.
    """
    count, _, _, nodes = hypotheses.shape
    require(all(x.dtype == torch.int32 for x in (hypotheses, keys, steps, graphs.sizes)), "expected int32")
    require(graphs.candidates.shape[:2] == (count, nodes) and len(keys) == len(steps) == count, "shapes disagree")
    require(graphs.scores.shape == (*graphs.candidates.shape, 2), "expected two scores per candidate")
    return _sample(hypotheses, keys, steps, greedy, *graphs)


def search(windows: Tensor, shape: tuple[int, int, int], chains: int, draws: int) -> Tensor:
    """All the sampling of one step: polish each hypothesis greedily, explore from it, polish again, and draw.

    Args:
        windows: int32: a record of `packing.layout`.
        shape: its G, N and K.
        chains: that explore, of which the best goes on. With none, the first polish is all that is done.
        draws: chains that go on from that under the tempered posterior.

    Returns:
        (G, 1 + draws, 2, N) hypotheses: the best, and then the last of each of those chains, if there are any.
    """
    require(windows.dtype == torch.int32 and windows.nbytes == packed_layout(*shape).itemsize, "expected one record")
    return _search(windows, *shape, chains, draws)
