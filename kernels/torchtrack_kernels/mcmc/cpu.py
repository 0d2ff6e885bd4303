"""Link scores and the sampler on the CPU: one thread per camera, one proposal at a time.

Names follow `reference.py`, which explains the model and the moves.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ..jit import flat, inline, jit, spread
from . import layout as at
from .layout import CHANGE_TYPE, IMPOSSIBLE, IMPROVEMENT, MOVE_ALONE, MOVE_EARLIER, MOVE_LATER, MOVES, SWEEP
from .packing import DRAW, EXPLORE, PLAIN, POLISH, REPOLISH, TEMPERED, graphs_of, layout

# Columns of a chain's state. Both tables end with a row for node -1, which is never written.
_PREVIOUS, _KIND, _FOLLOWING = range(3)
_BEFORE, _AFTER, _TAIL = range(3)


@inline
def _log_density(square: float, variance: float, tails: float, axes: int) -> float:
    return -0.5 * ((tails + axes) * math.log(1 + square / tails) + math.log(variance) + axes * math.log(2 * math.pi))


@inline
def _axis(end: Array, start: Array, axis: int, dt: float, unit: float, theta: Array) -> tuple:
    """One axis of a link: prediction error, its two variances, the velocity's evidence, and the plain distance."""
    x0, v0, pp0, pv0, vv0 = end[axis, 0], end[axis, 1], end[axis, 2], end[axis, 3], end[axis, 4]
    x1, v1, pp1, pv1, vv1 = start[axis, 0], start[axis, 1], start[axis, 2], start[axis, 3], start[axis, 4]
    acceleration, tails = theta[at.ACCELERATION + axis], np.float64(theta[at.TAILS])
    seen = np.float64(pp0 + pp1)
    moved = (2 * pv0 + vv0 * dt + theta[at.DIFFUSION + axis] + acceleration * dt * dt / 3) * dt
    error = (x1 - x0 - v0 * dt) / unit
    cross = pv0 + pv1 + (vv0 + acceleration * dt / 2) * dt
    turn = (v1 - v0) / unit - cross / (seen + moved) * error
    turn_spread, unseen = vv0 + vv1 + acceleration * dt - cross**2 / (seen + moved), vv1 + theta[at.SPEED + axis]
    odds = (tails + turn**2 / turn_spread) / (tails + (v1 / unit) ** 2 / unseen)
    heading = -0.5 * ((tails + 1) * math.log(odds) + math.log(turn_spread / unseen))
    return error, seen, moved, heading, ((x1 - x0) / unit) ** 2


@inline
def _link(end: Array, start: Array, dt: float, flows: Array, theta: Array) -> tuple[float, float]:
    height, tails = math.exp((end[2, 0] + start[2, 0]) / 2), np.float64(theta[at.TAILS])
    ex, seen_x, moved_x, heading_x, still_x = _axis(end, start, 0, dt, height, theta)
    ey, seen_y, moved_y, heading_y, still_y = _axis(end, start, 1, dt, height, theta)
    es, seen_s, moved_s, heading_s, still_s = _axis(end, start, 2, dt, 1.0, theta)
    sx, sy, ss = seen_x + moved_x, seen_y + moved_y, seen_s + moved_s
    position = _log_density(ex * ex / sx + ey * ey / sy, sx * sy, tails, 2)

    gx, gy = moved_x / (moved_x + theta[at.DRIFT] * dt), moved_y / (moved_y + theta[at.DRIFT] * dt)
    sx, sy = seen_x + (1 - gx) * moved_x, seen_y + (1 - gy) * moved_y
    peak, mass, alive = -np.inf, 0.0, 0
    for m in range(len(flows)):
        if np.isfinite(flows[m, 0]):
            cx = ex - gx * (flows[m, 0] - end[0, 1] * dt) / height
            cy = ey - gy * (flows[m, 1] - end[1, 1] * dt) / height
            each = -0.5 * (tails + 2) * math.log(1 + (cx * cx / sx + cy * cy / sy) / tails)
            mass = mass * math.exp(peak - each) + 1 if each > peak else mass + math.exp(each - peak)
            peak, alive = max(peak, each), alive + 1
    if alive:
        weight = np.float64(theta[at.SURVIVAL]) ** dt
        following = peak + math.log(mass * weight / alive) + _log_density(0.0, sx * sy, tails, 2)
        position = np.logaddexp(following, position + math.log1p(-weight))

    false_spread = seen_s + theta[at.FALSE_SCALE] * dt
    return (
        position + _log_density(es * es / ss, ss, tails, 1) + heading_x + heading_y + heading_s,
        _log_density(still_x / seen_x + still_y / seen_y, seen_x * seen_y, tails, 2)
        + _log_density(still_s / false_spread, false_spread, tails, 1),
    )


@flat
def _score(states: Array, times: Array, candidates: Array, flows: Array, theta: Array, out: Array) -> None:
    for j in range(len(candidates)):
        for k in range(candidates.shape[1]):
            i = candidates[j, k]
            if i >= 0:
                dt = np.float64(times[j, at.START] - times[i, at.END])
                out[j, k, 0], out[j, k, 1] = _link(states[i, at.END], states[j, at.START], dt, flows[j, k], theta)


def score_links(states: Tensor, times: Tensor, candidates: Tensor, flows: Tensor, parameters: Tensor) -> Tensor:
    """`mcmc.score_links` with Numba. The op documents the arguments."""
    out = np.zeros((*candidates.shape, 2), np.float32)
    arrays = [tensor.detach().numpy() for tensor in (states, times, candidates, flows, parameters)]
    spread(lambda camera: _score(*(array[camera] for array in arrays), out[camera]), len(out))
    return torch.from_numpy(out)


@inline
def _mix(x: int) -> int:
    x = (x ^ x >> 16) * 0x7FEB352D & 0xFFFFFFFF
    x = (x ^ x >> 15) * 0x846CA68B & 0xFFFFFFFF
    return x ^ x >> 16


@inline
def _enter(graph: tuple, source: int, node: int, kind: int) -> float:
    _, _, _, start, candidates, scores, _ = graph
    if node < 0:
        return 0.0
    if source < 0:
        return start[node, kind]
    for k in range(candidates.shape[1]):
        if candidates[node, k] == source:
            return scores[node, k, kind]
    return IMPOSSIBLE


@inline
def _place(graph: tuple, left: int, node: int, right: int, kind: int) -> float:
    if node < 0:
        return _enter(graph, left, right, kind)
    return _enter(graph, left, node, kind) + graph[2][node, kind] + _enter(graph, node, right, kind)


@inline
def _refresh(graph: tuple, links: Array, sums: Array, node: int, kind: int) -> None:
    """Give the track through `node` a type, and recompute its running sums."""
    counts, unary = graph[1], graph[2]
    while links[node, _PREVIOUS] >= 0:
        node = links[node, _PREVIOUS]
    last = -1
    while node >= 0:
        links[node, _KIND], sums[node, _BEFORE] = kind, sums[last, _BEFORE] + counts[node]
        last, node = node, links[node, _FOLLOWING]
    while last >= 0:
        onward = _enter(graph, last, node, 1) - _enter(graph, last, node, 0)
        sums[last, _AFTER] = sums[node, _AFTER] + counts[last]
        sums[last, _TAIL] = sums[node, _TAIL] + unary[last, 1] - unary[last, 0] + onward
        last, node = links[last, _PREVIOUS], last


@inline
def _xlogx(x: float) -> float:
    return x * math.log(x) if x > 0 else 0.0


@inline
def _prior_gain(prior: float, number: int, lengths: tuple) -> tuple[float, int]:
    """The change in eq. 2, and in the number of tracks, from two old lengths to two new ones."""
    a, b, c, d = lengths
    born = int(c > 0) + int(d > 0) - int(a > 0) - int(b > 0)
    if prior == 0:
        return 0.0, born
    return prior * (_xlogx(c) + _xlogx(d) - _xlogx(a) - _xlogx(b) + born * math.log(number + int(born > 0))), born


@inline
def _swap_tails(graph: tuple, links: Array, sums: Array, i: int, j: int, coin: int) -> tuple:
    a, ci = links[i, _FOLLOWING], links[i, _KIND]
    cut = a == j
    j = -1 if cut else j
    b, cj = links[j, _PREVIOUS], coin if cut else links[j, _KIND]
    gain = _enter(graph, i, j, ci) + _enter(graph, b, a, cj) - _enter(graph, i, a, ci) - _enter(graph, b, j, cj)
    gain += (ci - cj) * (sums[j, _TAIL] - sums[a, _TAIL])
    hi, hb, ta, tj = sums[i, _BEFORE], sums[b, _BEFORE], sums[a, _AFTER], sums[j, _AFTER]
    hastings = 2.0 if cut else 0.5 if a < 0 and b < 0 else 1.0
    return gain, hastings, (hi + ta, hb + tj, hi + tj, hb + ta), (i, j, b, a, i, j, b, a, i, ci, max(a, b), cj)


@inline
def _draws(left: int, right: int, width: int) -> float:
    sides = int(left >= 0) + int(right >= 0)
    return sides if sides else width / 2


@inline
def _move_node(graph: tuple, links: Array, sums: Array, i: int, j: int, move: int, coin: int) -> tuple:
    times = graph[0]
    counts = graph[1]
    width = graph[4].shape[1]
    earlier = move == MOVE_EARLIER
    d, anchor = (i, j) if earlier else (j, -1 if move == MOVE_ALONE else i)
    side = _PREVIOUS if earlier else _FOLLOWING
    rival = links[anchor, side]
    clash = rival >= 0 and times[rival, 0] <= times[d, 1] and times[d, 0] <= times[rival, 1]
    s, beyond = (rival, links[rival, side]) if clash else (-1, rival)
    u, v = (beyond, anchor) if earlier else (anchor, beyond)
    p, n, cd = links[d, _PREVIOUS], links[d, _FOLLOWING], links[d, _KIND]
    ct = coin if anchor < 0 else links[anchor, _KIND]
    gain = IMPOSSIBLE if rival == d else _place(graph, u, d, v, ct)
    if gain > IMPOSSIBLE / 2:
        gain += _place(graph, p, s, n, cd) - _place(graph, u, s, v, ct) - _place(graph, p, d, n, cd)
    home, away = sums[p, _BEFORE] + sums[n, _AFTER], sums[u, _BEFORE] + sums[v, _AFTER]
    nd, ns = counts[d], counts[s] if clash else 0.0
    hastings = 1.0 if clash else _draws(p, n, width) / _draws(u, v, width)
    edits = (u, d, d, v, p, s if clash else n, s, n if clash else -1, d, ct, max(s, p, n), cd)
    return gain, hastings, (home + nd, away + ns, home + ns, away + nd), edits


@inline
def _chain(graph: tuple, links: Array, sums: Array, key: int, steps: int, greedy: bool, best: Array) -> tuple:
    start, candidates, prior = graph[3], graph[4], graph[6]
    size, width = len(links) - 1, candidates.shape[1]
    number = 0
    for node in range(size):
        if links[node, _PREVIOUS] < 0:
            _refresh(graph, links, sums, node, links[node, _KIND])
            number += 1
    total, highest, unsaved = 0.0, 0.0, False
    sweep = size * width * SWEEP if greedy else steps
    limit, place, changed, n = sweep, -1, 0, -1
    while n + 1 < min(steps, limit):
        n += 1
        if greedy:
            move, coin = MOVES - SWEEP + n % SWEEP, n // SWEEP & 1
            if move == MOVES - SWEEP:
                place = place + 1 if place + 1 < size * width else 0
        else:
            first = _mix(key ^ _mix(2 * n))
            place = (first >> 4) * size * width >> 28
            move = first % MOVES
            coin = first >> 3 & 1
        j = np.int64(np.uint32(place) // np.uint32(width))
        i = np.int64(candidates[j, place - j * width])
        if greedy and (move >= MOVE_ALONE or i < 0) and place - j * width >= 2 and n - changed >= 2 * SWEEP:
            n += MOVES - 1 - move  # the place's other proposals are void, or were refused two places ago
            while place + 1 < (j + 1) * width and candidates[j, place + 1 - j * width] < 0:
                place = place + 1  # and so are those of the node's empty places
                n += SWEEP
            continue
        if move == CHANGE_TYPE:
            if links[j, _PREVIOUS] >= 0:
                continue
            kind = links[j, _KIND]
            gain, hastings = (1 - 2 * kind) * (sums[j, _TAIL] + start[j, 1] - start[j, 0]), 1.0
            lengths, edits = (0.0, 0.0, 0.0, 0.0), (-1, -1, -1, -1, -1, -1, -1, -1, j, 1 - kind, -1, kind)
        elif i < 0 and move != MOVE_ALONE:
            continue
        elif move < MOVE_LATER:
            gain, hastings, lengths, edits = _swap_tails(graph, links, sums, i, j, coin)
        else:
            gain, hastings, lengths, edits = _move_node(graph, links, sums, i, j, move, coin)
        if gain < IMPOSSIBLE / 2:
            continue
        extra, born = _prior_gain(prior, number, lengths)
        gain += extra
        if greedy:
            if not gain > IMPROVEMENT:
                continue
        elif not math.log(((_mix(key ^ _mix(2 * n + 1)) >> 9) + 0.5) / 2**23 / hastings) < gain:
            continue

        total = total + gain
        number = number + born
        limit = n + 1 + sweep
        changed = n + 1
        if total > highest + IMPROVEMENT:
            highest, unsaved = total, True
        elif unsaved:  # the best is copied only as the chain leaves it
            _save(links, best)
            unsaved = False
        for e in range(0, 8, 2):
            if edits[e] >= 0:
                links[edits[e], _FOLLOWING] = edits[e + 1]
            if edits[e + 1] >= 0:
                links[edits[e + 1], _PREVIOUS] = edits[e]
        for e in range(8, 12, 2):
            if edits[e] >= 0:
                _refresh(graph, links, sums, edits[e], edits[e + 1])
    if unsaved:
        _save(links, best)
    return total, highest


@inline
def _save(links: Array, hypothesis: Array) -> None:
    for node in range(len(links) - 1):
        hypothesis[0, node], hypothesis[1, node] = links[node, _PREVIOUS], links[node, _KIND]


@jit
def _run(graphs: tuple, keys: Array, steps: Array, greedy: bool, out: tuple, first: int, every: int) -> None:
    """Advance the chains of one in `every` cameras. `out` is their last hypotheses, their best, and the gains."""
    sizes, times, counts, unary, start, candidates, scores, prior = graphs
    last, best, gains = out
    for g in range(first, len(sizes), every):
        graph, size = (times[g], counts[g], unary[g], start[g], candidates[g], scores[g], prior[g]), sizes[g]
        links, sums = np.empty((size + 1, 3), np.int64), np.empty((size + 1, 3))
        for chain in range(last.shape[1] if size else 0):
            for node in range(size + 1):
                for column in range(3):
                    links[node, column], sums[node, column] = -1, 0.0
            for node in range(size):
                links[node, _PREVIOUS], links[node, _KIND] = last[g, chain, 0, node], last[g, chain, 1, node]
                if links[node, _PREVIOUS] >= 0:
                    links[links[node, _PREVIOUS], _FOLLOWING] = node
            own = _mix(_mix(keys[g] & 0xFFFFFFFF) + chain & 0xFFFFFFFF)
            gains[g, chain, 0], gains[g, chain, 1] = _chain(graph, links, sums, own, steps[g], greedy, best[g, chain])
            _save(links, last[g, chain])


def _sample(hypotheses: Array, keys: Array, steps: Array, greedy: bool, graphs: tuple) -> tuple[Array, ...]:
    out = hypotheses.copy(), hypotheses.copy(), np.zeros((*hypotheses.shape[:2], 2), np.float32)
    tasks = min(keys.size, 2 * torch.get_num_threads())
    spread(lambda first: _run(graphs, keys, steps, greedy, out, first, tasks), tasks)
    return out


def sample(hypotheses: Tensor, keys: Tensor, steps: Tensor, greedy: bool, *columns: Tensor) -> tuple[Tensor, ...]:
    """`mcmc.sample` with Numba. The op documents the arguments."""
    graphs = tuple(column.detach().numpy() for column in columns)
    return tuple(map(torch.from_numpy, _sample(hypotheses.numpy(), keys.numpy(), steps.numpy(), greedy, graphs)))


def search(windows: Tensor, cameras: int, nodes: int, width: int, chains: int, draws: int) -> Tensor:
    """`mcmc.search` with Numba. The op documents the arguments."""
    own: Any = np.ndarray((), layout(cameras, nodes, width), windows.numpy())
    keys, steps, plain = own["keys"], own["steps"], graphs_of(own, PLAIN)
    best = _sample(own["hypotheses"], keys[POLISH], steps[POLISH], True, plain)[0]
    if chains:
        _, best, explored = _sample(best.repeat(chains, 1), keys[EXPLORE], steps[EXPLORE], False, plain)
        best, _, polished = _sample(best, keys[REPOLISH], steps[REPOLISH], True, plain)
        if chains > 1:
            best = best[range(cameras), (explored[..., at.BEST] + polished[..., at.LAST]).argmax(1), None]
        drawn = _sample(best.repeat(draws, 1), keys[DRAW], steps[DRAW], False, graphs_of(own, TEMPERED))[0]
        best = np.concatenate([best, drawn], 1)
    return torch.from_numpy(best)
