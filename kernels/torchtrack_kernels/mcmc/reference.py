"""Link scores and the sampler in plain PyTorch.

The three moves, for a draw of node j and its candidate i:

* Tail swap. Link i to j, and j's old predecessor to i's old successor. If i already leads to j, cut
  the track there instead. A tail takes the type of the head that it joins; a tail cut off draws one.
* Move a node. Put j after i, or i before j, exchanging it with the node that the other track has at
  that time, if any; or give j a track of its own.
* Change the type of the track that starts at j.

Each Hastings ratio counts the draws that propose the move and those that undo it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from . import Graphs
from . import layout as at
from .layout import CHANGE_TYPE, IMPOSSIBLE, IMPROVEMENT, MOVE_ALONE, MOVE_EARLIER, MOVE_LATER, MOVES, SWEEP
from .packing import search_by

_PROPOSALS = 4096  # evaluated at once, shared among a camera's chains


def _log_density(square: Tensor, variance: Tensor, tails: Tensor, axes: int) -> Tensor:
    """Student's t from a squared Mahalanobis distance and the product of the axes' variances."""
    return -0.5 * ((tails + axes) * torch.log1p(square / tails) + variance.log() + axes * math.log(2 * math.pi))


def score_links(states: Tensor, times: Tensor, candidates: Tensor, flows: Tensor, parameters: Tensor) -> Tensor:
    """`mcmc.score_links` in plain PyTorch. The op documents the arguments."""
    camera, source = torch.arange(len(states), device=states.device)[:, None, None], candidates.clamp(min=0).long()
    x0, v0, pp0, pv0, vv0 = states[camera, source, at.END].unbind(-1)  # (G, N, K, 3)
    x1, v1, pp1, pv1, vv1 = states[:, :, None, at.START].unbind(-1)
    dt = (times[:, :, None, at.START] - times[camera, source, at.END])[..., None]
    theta = parameters[:, None, None]
    diffusion, acceleration, speed = theta[..., :9].split(3, -1)
    drift, survival, tails, false_scale = theta[..., 9:].unbind(-1)
    height = torch.exp((x0[..., 2] + x1[..., 2]) / 2)
    unit = torch.stack([height, height, torch.ones_like(height)], -1)

    # Constant velocity (eq. 10, 11). `moved` is the variance that flow can remove, `seen` the detections' own.
    seen = pp0 + pp1
    moved = (2 * pv0 + vv0 * dt + diffusion + acceleration * dt * dt / 3) * dt
    error, spread = (x1 - x0 - v0 * dt) / unit, seen + moved
    square = error * error / spread
    scale = _log_density(square[..., 2], spread[..., 2], tails, 1)  # eq. 7
    coasting = _log_density(square[..., :2].sum(-1), spread[..., :2].prod(-1), tails, 2)

    # What the later node's own velocity adds, against the velocity of someone not seen before.
    cross = pv0 + pv1 + (vv0 + acceleration * dt / 2) * dt
    turn, turn_spread = (v1 - v0) / unit - cross / spread * error, vv0 + vv1 + acceleration * dt - cross**2 / spread
    unseen = vv1 + speed
    heading = _log_density(turn * turn / turn_spread, turn_spread, tails[..., None], 1)
    heading = (heading - _log_density((v1 / unit) ** 2 / unseen, unseen, tails[..., None], 1)).sum(-1)

    # Each flow estimate corrects the prediction as a Kalman update would (eq. 12, 13).
    gain = (moved / (moved + drift[..., None] * dt))[..., None, :2]
    corrected = error[..., None, :2] - gain * (flows - (v0 * dt)[..., None, :2]) / height[..., None, None]
    variance = seen[..., None, :2] + (1 - gain) * moved[..., None, :2]
    each = _log_density((corrected**2 / variance).sum(-1), variance.prod(-1), tails[..., None], 2)
    alive = flows[..., 0].isfinite()
    following = torch.where(alive, each, -torch.inf).logsumexp(-1) - alive.sum(-1).clamp(min=1).log()
    weight = survival ** dt[..., 0] * alive.any(-1)
    position = torch.logaddexp(following + weight.log(), coasting + torch.log1p(-weight))  # eq. 14

    still = ((x1 - x0) / unit) ** 2
    false_spread = seen[..., 2] + false_scale * dt[..., 0]
    false = _log_density((still / seen)[..., :2].sum(-1), seen[..., :2].prod(-1), tails, 2)  # eq. 15
    false = false + _log_density(still[..., 2] / false_spread, false_spread, tails, 1)  # eq. 8
    return torch.where(candidates[..., None] >= 0, torch.stack([position + scale + heading, false], -1), 0.0)


def _mix(x: Tensor) -> Tensor:
    """Wellons' lowbias32 hash, on 32-bit values held in int64."""
    x = (x ^ x >> 16) * 0x7FEB352D & 0xFFFFFFFF
    x = (x ^ x >> 15) * 0x846CA68B & 0xFFFFFFFF
    return x ^ x >> 16


def _take(column: Tensor, node: Tensor, missing: float = 0) -> Tensor:
    """Look nodes up in a (C, N) or (N,) column; node -1 gives `missing`."""
    index = node.clamp(min=0)
    return torch.where(node >= 0, column[index] if column.dim() == 1 else column.gather(1, index), missing)


class _Tracks(NamedTuple):
    """Columns, all (C, N), that make any proposal a few look-ups."""

    previous: Tensor
    following: Tensor
    kind: Tensor
    before: Tensor  # detections up to and including this node
    after: Tensor  # detections from this node on
    tail: Tensor  # gain if the track from this node on were false, its way in aside


def _enter(graph: Graphs, source: Tensor, node: Tensor, kind: Tensor) -> Tensor:
    """The score of reaching `node` from `source`, or of starting at it."""
    index = node.clamp(min=0)
    found, place = (graph.candidates[index] == source[..., None]).max(-1)
    linked = torch.where(found, graph.scores[index, place, kind], IMPOSSIBLE)
    return torch.where(node < 0, 0.0, torch.where(source < 0, graph.start[index, kind], linked))


def _along(values: Tensor, pointer: Tensor) -> Tensor:
    """Sum `values` from each node to the end of its chain of pointers, by pointer doubling."""
    for _ in range(values.shape[1].bit_length()):
        values, pointer = values + _take(values, pointer), _take(pointer, pointer, -1)
    return values


def _tracks(graph: Graphs, previous: Tensor, kind: Tensor) -> _Tracks:
    chains, size = previous.shape
    node = torch.arange(size, device=previous.device).expand(chains, size)
    following = previous.new_full((chains, size + 1), -1).scatter(1, previous % (size + 1), node)[:, :size]
    counts, zero = graph.counts[:size].expand(chains, size), torch.zeros_like(node)
    onward = _enter(graph, node, following, zero + 1) - _enter(graph, node, following, zero)
    tail = _along(graph.unary[:size, 1] - graph.unary[:size, 0] + onward, following)
    kind = _along(kind * (previous < 0), previous)
    return _Tracks(previous, following, kind, _along(counts, previous), _along(counts, following), tail)


class _Proposals(NamedTuple):
    """(C, B) proposals: up to four links to make, then two tracks' types."""

    gain: Tensor
    hastings: Tensor
    edits: Tensor  # (C, B, 6, 2): four (source, node) links and two (node, type) pairs


def _prior_gain(graph: Graphs, tracks: _Tracks, old: list[Tensor], new: list[Tensor]) -> Tensor:
    """The change in eq. 2 when two tracks of `old` lengths get `new` ones."""
    number = (tracks.previous < 0).sum(1, keepdim=True).float()
    was, now = torch.stack(old), torch.stack(new)
    born = (now > 0).sum(0) - (was > 0).sum(0)
    return graph.prior * ((now.xlogy(now) - was.xlogy(was)).sum(0) + born * (number + (born > 0)).log())


def _pairs(*columns: Tensor) -> Tensor:
    return torch.stack(columns, -1).unflatten(-1, (6, 2))


def _swap_tails(graph: Graphs, tracks: _Tracks, i: Tensor, j: Tensor, coin: Tensor) -> _Proposals:
    a, ci = _take(tracks.following, i, -1), _take(tracks.kind, i)
    cut = a == j
    j = torch.where(cut, -1, j)  # a cut is a swap with an empty track
    b, cj = _take(tracks.previous, j, -1), torch.where(cut, coin, _take(tracks.kind, j))
    gain = _enter(graph, i, j, ci) + _enter(graph, b, a, cj) - _enter(graph, i, a, ci) - _enter(graph, b, j, cj)
    gain += (ci - cj) * (_take(tracks.tail, j) - _take(tracks.tail, a))
    hi, hb, ta, tj = _take(tracks.before, i), _take(tracks.before, b), _take(tracks.after, a), _take(tracks.after, j)
    gain += _prior_gain(graph, tracks, [hi + ta, hb + tj], [hi + tj, hb + ta])
    hastings = math.log(2) * (cut.float() - ((a < 0) & (b < 0)).float())
    edits = _pairs(i, j, b, a, i, j, b, a, i, ci, torch.maximum(a, b), cj)
    return _Proposals(torch.where(i < 0, IMPOSSIBLE, gain), hastings, edits)


def _move_node(graph: Graphs, tracks: _Tracks, i: Tensor, j: Tensor, move: Tensor, coin: Tensor) -> _Proposals:
    alone, earlier = move == MOVE_ALONE, move == MOVE_EARLIER
    d, anchor = torch.where(earlier, i, j), torch.where(alone, -1, torch.where(earlier, j, i))
    rival = torch.where(earlier, _take(tracks.previous, anchor, -1), _take(tracks.following, anchor, -1))
    begins, ends = graph.times.unbind(1)
    clash = (rival >= 0) & (_take(begins, rival) <= _take(ends, d)) & (_take(begins, d) <= _take(ends, rival))
    s = torch.where(clash, rival, -1)  # d takes the place of s, between u and v; s takes d's, between p and n
    u = torch.where(earlier, torch.where(clash, _take(tracks.previous, s, -1), rival), anchor)
    v = torch.where(earlier, anchor, torch.where(clash, _take(tracks.following, s, -1), rival))
    p, n = _take(tracks.previous, d, -1), _take(tracks.following, d, -1)
    cd, ct = _take(tracks.kind, d), torch.where(alone, coin, _take(tracks.kind, anchor))

    def place(left: Tensor, node: Tensor, right: Tensor, kind: Tensor) -> Tensor:
        own = _enter(graph, left, node, kind) + graph.unary[node.clamp(min=0), kind] * (node >= 0)
        return own + _enter(graph, torch.where(node >= 0, node, left), right, kind)

    def draws(left: Tensor, right: Tensor) -> Tensor:
        """A node's place is proposed by its link on either side, or by any candidate and one coin in two."""
        sides = (left >= 0).float() + (right >= 0).float()
        return torch.where(sides > 0, sides, graph.candidates.shape[1] / 2)

    gain = place(u, d, v, ct) + place(p, s, n, cd) - place(u, s, v, ct) - place(p, d, n, cd)
    home, away = _take(tracks.before, p) + _take(tracks.after, n), _take(tracks.before, u) + _take(tracks.after, v)
    nd, ns = _take(graph.counts, d), _take(graph.counts, s)
    gain += _prior_gain(graph, tracks, [home + nd, away + ns], [home + ns, away + nd])
    hastings = torch.where(clash, 0.0, (draws(p, n) / draws(u, v)).log())
    stays = torch.maximum(s, torch.maximum(p, n))
    edits = _pairs(u, d, d, v, p, torch.where(clash, s, n), s, torch.where(clash, n, -1), d, ct, stays, cd)
    return _Proposals(torch.where(~alone & ((i < 0) | (rival == d)), IMPOSSIBLE, gain), hastings, edits)


def _change_type(graph: Graphs, tracks: _Tracks, j: Tensor) -> _Proposals:
    kind, none = _take(tracks.kind, j), torch.full_like(j, -1)
    gain = (1 - 2 * kind) * (_take(tracks.tail, j) + graph.start[j, 1] - graph.start[j, 0])
    gain = torch.where(_take(tracks.previous, j) < 0, gain, IMPOSSIBLE)
    return _Proposals(gain, torch.zeros_like(gain), _pairs(*[none] * 8, j, 1 - kind, none, kind))


def _propose(graph: Graphs, tracks: _Tracks, key: Tensor, number: Tensor, greedy: bool) -> tuple[_Proposals, Tensor]:
    """Evaluate the numbered proposals, and say which of them would be accepted."""
    size, width = tracks.kind.shape[1], graph.candidates.shape[1]
    if greedy:
        place = number // SWEEP % (size * width)
        move = MOVES - SWEEP + number % SWEEP
        coin = number // SWEEP & 1
    else:
        first, second = _mix(key ^ _mix(2 * number)), _mix(key ^ _mix(2 * number + 1))
        place = (first >> 4) * size * width >> 28
        move = first % MOVES
        coin = first >> 3 & 1
    j = place // width
    i = graph.candidates[j, place % width].long()
    options = _swap_tails(graph, tracks, i, j, coin), _move_node(graph, tracks, i, j, move, coin)
    choice = (move >= MOVE_LATER).long() + (move == CHANGE_TYPE)
    chain, column = torch.arange(len(j), device=j.device)[:, None], torch.arange(j.shape[1], device=j.device)
    fields = zip(*options, _change_type(graph, tracks, j), strict=True)
    chosen = _Proposals(*(torch.stack(field)[choice, chain, column] for field in fields))
    if greedy:
        return chosen, chosen.gain > IMPROVEMENT
    return chosen, (((second >> 9) + 0.5) / 2**23).log() < chosen.gain + chosen.hastings  # eq. 18


def _apply(tracks: _Tracks, edits: Tensor) -> tuple[Tensor, Tensor]:
    """Make each chain's (6, 2) edits. Nodes of -1 land in a spare column."""
    size = tracks.kind.shape[1]
    previous, kind = (torch.nn.functional.pad(column, (0, 1), value=-1) for column in (tracks.previous, tracks.kind))
    previous.scatter_(1, edits[:, :4, 1] % (size + 1), edits[:, :4, 0])
    head = edits[:, 4:, 0]
    while ((earlier := _take(previous, head, -1)) >= 0).any():
        head = torch.where(earlier >= 0, earlier, head)
    return previous[:, :size], kind.scatter(1, head % (size + 1), edits[:, 4:, 1])[:, :size]


def _run(graph: Graphs, start: Tensor, key: Tensor, steps: int, greedy: bool) -> tuple[Tensor, Tensor, Tensor]:
    chains, _, size = start.shape
    chain = torch.arange(chains, device=start.device)
    key = _mix(_mix(key & 0xFFFFFFFF) + chain & 0xFFFFFFFF)[:, None]
    tracks = _tracks(graph, *start.unbind(1))
    batch = min(max(_PROPOSALS // chains, 1), 256)
    best = start
    gains = torch.zeros(chains, 2, device=start.device)
    done = torch.zeros_like(chain)
    sweep = size * graph.candidates.shape[1] * SWEEP if greedy else steps
    limit = done + min(steps, sweep)
    while (done < limit).any():
        number = done[:, None] + torch.arange(batch, device=start.device)
        proposals, accepted = _propose(graph, tracks, key, number, greedy)
        moved, first = (accepted & (number < limit[:, None])).max(1)
        tracks = _tracks(graph, *_apply(tracks, torch.where(moved[:, None, None], proposals.edits[chain, first], -1)))
        done += torch.where(moved, first + 1, batch)
        limit = torch.where(moved, (done + sweep).clamp(max=steps), limit)
        gains[:, 0] += torch.where(moved, proposals.gain[chain, first], 0.0)
        better = gains[:, 0] > gains[:, 1] + IMPROVEMENT
        best = torch.where(better[:, None, None], torch.stack([tracks.previous, tracks.kind], 1), best)
        gains[:, 1] = torch.where(better, gains[:, 0], gains[:, 1])
    return torch.stack([tracks.previous, tracks.kind], 1), best, gains


def sample(hypotheses: Tensor, keys: Tensor, steps: Tensor, greedy: bool, *columns: Tensor) -> tuple[Tensor, ...]:
    """`mcmc.sample` in plain PyTorch. The op documents the arguments."""
    last, best = hypotheses.clone(), hypotheses.clone()
    gains = hypotheses.new_zeros((*hypotheses.shape[:2], 2), dtype=torch.float32)
    for camera in range(len(hypotheses)):
        graph = Graphs(*(column[camera] for column in columns))
        if size := int(graph.sizes):
            start = hypotheses[camera, ..., :size].long()
            result = _run(graph, start, keys[camera].long(), int(steps[camera]), greedy)
            last[camera, ..., :size], best[camera, ..., :size], gains[camera] = result
    return last, best, gains


def search(windows: Tensor, cameras: int, nodes: int, width: int, chains: int, draws: int) -> Tensor:
    """`mcmc.search` in plain PyTorch. The op documents the arguments."""
    return search_by(sample, windows, (cameras, nodes, width), chains, draws)
