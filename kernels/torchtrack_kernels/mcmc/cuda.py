"""Link scores and the sampler in Triton.

A sampler program owns a tile of CHAINS x BATCH proposals. It evaluates them all against the chains'
current states, applies each chain's first accepted one and carries on from there, never returning
to the host. Names follow `reference.py`, which explains the model and the moves.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..toolchain import FUSED
from . import layout
from .packing import search_by

LINKS = 128  # links per scoring program
TILE = (1, 64)  # chains x proposals per sampler program. The result is the same for any shape
OPTIONS = FUSED | {
    "num_warps": 2,
    "maxnreg": 200,
}  # a thread per proposal. Left to itself, sm_120 takes 96 registers and spills
_IMPOSSIBLE, _IMPROVEMENT = tl.constexpr(layout.IMPOSSIBLE), tl.constexpr(layout.IMPROVEMENT)
_MOVES, _SWEEP = tl.constexpr(layout.MOVES), tl.constexpr(layout.SWEEP)
_LATER, _EARLIER = tl.constexpr(layout.MOVE_LATER), tl.constexpr(layout.MOVE_EARLIER)
_ALONE, _TYPE = tl.constexpr(layout.MOVE_ALONE), tl.constexpr(layout.CHANGE_TYPE)
_PARAMETERS = tl.constexpr(layout.PARAMETERS)
_DIFFUSION, _ACCELERATION = tl.constexpr(layout.DIFFUSION), tl.constexpr(layout.ACCELERATION)
_SPEED, _DRIFT, _SURVIVAL = tl.constexpr(layout.SPEED), tl.constexpr(layout.DRIFT), tl.constexpr(layout.SURVIVAL)
_TAILS, _FALSE_SCALE = tl.constexpr(layout.TAILS), tl.constexpr(layout.FALSE_SCALE)
# Columns of a chain's working state, interleaved by node.
_PREVIOUS, _KIND, _FOLLOWING = tl.constexpr(0), tl.constexpr(1), tl.constexpr(2)
_BEFORE, _AFTER, _TAIL = tl.constexpr(0), tl.constexpr(1), tl.constexpr(2)


@triton.jit
def _log_density(square, variance, tails, axes):
    ratio = square / tails
    log1p = tl.where(ratio < 1e-2, ratio * (1 - ratio / 2), tl.log(1 + ratio))
    return -0.5 * ((tails + axes) * log1p + tl.log(variance) + axes * 1.8378770664)


@triton.jit
def _axis(end, start, axis, dt, unit, theta):
    end, start = end + 5 * axis, start + 5 * axis
    v0, pv0, vv0, v1, vv1 = tl.load(end + 1), tl.load(end + 3), tl.load(end + 4), tl.load(start + 1), tl.load(start + 4)
    acceleration, tails = tl.load(theta + _ACCELERATION + axis), tl.load(theta + _TAILS)
    distance, seen = (tl.load(start) - tl.load(end)) / unit, tl.load(end + 2) + tl.load(start + 2)
    moved = (2 * pv0 + vv0 * dt + tl.load(theta + _DIFFUSION + axis) + acceleration * dt * dt / 3) * dt
    error = distance - v0 * dt / unit
    cross = pv0 + tl.load(start + 3) + (vv0 + acceleration * dt / 2) * dt
    turn = (v1 - v0) / unit - cross / (seen + moved) * error
    turn_spread = vv0 + vv1 + acceleration * dt - cross * cross / (seen + moved)
    unseen = vv1 + tl.load(theta + _SPEED + axis)
    heading = _log_density(turn * turn / turn_spread, turn_spread, tails, 1)
    heading -= _log_density(v1 * v1 / (unit * unit * unseen), unseen, tails, 1)
    return error, seen, moved, heading, distance


@triton.jit
def _log_add(a, b):
    high = tl.maximum(a, b)
    return high + tl.log(tl.exp(a - high) + tl.exp(b - high))


@triton.jit(
    do_not_specialize=["nodes", "width", "estimates"],
    do_not_specialize_on_alignment=["states", "times", "candidates", "flows", "parameters"],
)
def score_kernel(states, times, candidates, flows, parameters, out, nodes, width, estimates, LINKS: tl.constexpr):
    """Score candidate links, as a pedestrian's and as a false positive's."""
    camera = tl.program_id(1)
    local = tl.program_id(0) * LINKS + tl.arange(0, LINKS)
    inside = local < nodes * width
    link = camera * nodes * width + tl.where(inside, local, 0)
    source = tl.load(candidates + link)
    i, j = camera * nodes + tl.maximum(source, 0), link // width
    end, start, theta = states + i * 30 + 15, states + j * 30, parameters + camera * _PARAMETERS
    dt = tl.where(source >= 0, tl.load(times + 2 * j) - tl.load(times + 2 * i + 1), 1.0)
    height, tails = tl.exp((tl.load(end + 10) + tl.load(start + 10)) / 2), tl.load(theta + _TAILS)
    ex, seen_x, moved_x, heading_x, dx = _axis(end, start, 0, dt, height, theta)
    ey, seen_y, moved_y, heading_y, dy = _axis(end, start, 1, dt, height, theta)
    es, seen_s, moved_s, heading_s, ds = _axis(end, start, 2, dt, 1.0, theta)
    sx, sy, ss = seen_x + moved_x, seen_y + moved_y, seen_s + moved_s
    coasting = _log_density(ex * ex / sx + ey * ey / sy, sx * sy, tails, 2)

    drift = tl.load(theta + _DRIFT) * dt
    gx, gy = moved_x / (moved_x + drift), moved_y / (moved_y + drift)
    sx, sy = seen_x + (1 - gx) * moved_x, seen_y + (1 - gy) * moved_y
    following, alive = tl.full((LINKS,), _IMPOSSIBLE, tl.float32), tl.zeros((LINKS,), tl.float32)
    for m in range(estimates):
        flow = flows + 2 * (link.to(tl.int64) * estimates + m)
        fx, fy = tl.load(flow), tl.load(flow + 1)
        cx, cy = ex - gx * (fx / height - dx + ex), ey - gy * (fy / height - dy + ey)
        each = _log_density(cx * cx / sx + cy * cy / sy, sx * sy, tails, 2)
        following = tl.where(fx == fx, _log_add(following, each), following)
        alive += tl.where(fx == fx, 1.0, 0.0)
    log_weight = tl.log(tl.load(theta + _SURVIVAL)) * dt
    mixed = _log_add(following + log_weight - tl.log(tl.maximum(alive, 1.0)), coasting + tl.log(1 - tl.exp(log_weight)))
    walker = tl.where(alive > 0, mixed, coasting) + _log_density(es * es / ss, ss, tails, 1)

    false_spread = seen_s + tl.load(theta + _FALSE_SCALE) * dt
    false = _log_density(dx * dx / seen_x + dy * dy / seen_y, seen_x * seen_y, tails, 2)
    false += _log_density(ds * ds / false_spread, false_spread, tails, 1)
    tl.store(out + 2 * link, tl.where(source >= 0, walker + heading_x + heading_y + heading_s, 0.0), inside)
    tl.store(out + 2 * link + 1, tl.where(source >= 0, false, 0.0), inside)


@triton.jit
def _mix(x):
    x = x.to(tl.uint32)
    x = (x ^ (x >> 16)) * 0x7FEB352D
    x = (x ^ (x >> 15)) * 0x846CA68B
    return x ^ (x >> 16)


@triton.jit
def _link(links, node, column):
    return tl.load(links + 3 * node + column, node >= 0, -1)


@triton.jit
def _sum(sums, node, column):
    return tl.load(sums + 3 * node + column, node >= 0, 0.0)


@triton.jit
def _enter(graph, source, node, kind):
    _, _, _, start, candidates, scores, width = graph
    linked = (node >= 0) & (source >= 0)
    place = tl.full(node.shape, -1, tl.int32)
    for k in range(width):
        place = tl.where(tl.load(candidates + node * width + k, linked, -2) == source, k, place)
    score = tl.load(scores + 2 * (node * width + place) + kind, place >= 0, _IMPOSSIBLE)
    return tl.where(linked, score, tl.load(start + 2 * node + kind, (node >= 0) & (source < 0), 0.0))


@triton.jit
def _place(graph, left, node, right, kind):
    own = _enter(graph, left, node, kind) + tl.load(graph[2] + 2 * node + kind, node >= 0, 0.0)
    return own + _enter(graph, tl.where(node >= 0, node, left), right, kind)


@triton.jit
def _refresh(graph, links, sums, node, kind):
    """Give each chain's track through `node` a type, and recompute its running sums."""
    earlier = _link(links, node, _PREVIOUS)
    while tl.max(earlier) >= 0:
        node = tl.where(earlier >= 0, earlier, node)
        earlier = _link(links, node, _PREVIOUS)
    last, count = node, tl.zeros(node.shape, tl.float32)
    while tl.max(node) >= 0:
        count += tl.load(graph[1] + node, node >= 0, 0.0)
        tl.store(links + 3 * node + _KIND, kind, node >= 0)
        tl.store(sums + 3 * node + _BEFORE, count, node >= 0)
        last, node = tl.where(node >= 0, node, last), _link(links, node, _FOLLOWING)
    count, tail = count * 0, count * 0
    while tl.max(last) >= 0:
        count += tl.load(graph[1] + last, last >= 0, 0.0)
        tail += tl.load(graph[2] + 2 * last + 1, last >= 0, 0.0) - tl.load(graph[2] + 2 * last, last >= 0, 0.0)
        tail += _enter(graph, last, node, 1) - _enter(graph, last, node, 0)
        tl.store(sums + 3 * last + _AFTER, count, last >= 0)
        tl.store(sums + 3 * last + _TAIL, tail, last >= 0)
        last, node = _link(links, last, _PREVIOUS), last
    tl.debug_barrier()


@triton.jit
def _xlogx(x):
    return x * tl.log(tl.maximum(x, 1e-30))


@triton.jit
def _draws(left, right, width):
    sides = (left >= 0).to(tl.float32) + (right >= 0).to(tl.float32)
    return tl.where(sides > 0, sides, width / 2)


@triton.jit
def _swap_tails(graph, links, sums, i, j, coin):
    a, ci = _link(links, i, _FOLLOWING), tl.maximum(_link(links, i, _KIND), 0)
    cut = a == j
    j = tl.where(cut, -1, j)
    b, cj = _link(links, j, _PREVIOUS), tl.where(cut, coin, _link(links, j, _KIND))
    gain = _enter(graph, i, j, ci) + _enter(graph, b, a, cj) - _enter(graph, i, a, ci) - _enter(graph, b, j, cj)
    gain += (ci - cj) * (_sum(sums, j, _TAIL) - _sum(sums, a, _TAIL))
    hi, hb, ta, tj = _sum(sums, i, _BEFORE), _sum(sums, b, _BEFORE), _sum(sums, a, _AFTER), _sum(sums, j, _AFTER)
    hastings = tl.where(cut, 2.0, tl.where((a < 0) & (b < 0), 0.5, 1.0))
    lengths = (hi + ta, hb + tj, hi + tj, hb + ta)
    return tl.where(i < 0, _IMPOSSIBLE, gain), hastings, lengths, (i, j, b, a, i, j, b, a, i, ci, tl.maximum(a, b), cj)


@triton.jit
def _move_node(graph, links, sums, i, j, move, coin):
    times, counts = graph[0], graph[1]
    alone, earlier = move == _ALONE, move == _EARLIER
    d, anchor = tl.where(earlier, i, j), tl.where(alone, -1, tl.where(earlier, j, i))
    side = tl.where(earlier, _PREVIOUS, _FOLLOWING)
    rival = _link(links, anchor, side)
    both = (rival >= 0) & (d >= 0)
    clash = both & (tl.load(times + 2 * rival, both, 0.0) <= tl.load(times + 2 * d + 1, both, 0.0))
    clash &= tl.load(times + 2 * d, both, 0.0) <= tl.load(times + 2 * rival + 1, both, 0.0)
    s = tl.where(clash, rival, -1)
    beyond = tl.where(clash, _link(links, s, side), rival)
    u, v = tl.where(earlier, beyond, anchor), tl.where(earlier, anchor, beyond)
    p, n, cd = _link(links, d, _PREVIOUS), _link(links, d, _FOLLOWING), tl.maximum(_link(links, d, _KIND), 0)
    ct = tl.where(anchor < 0, coin, _link(links, anchor, _KIND))
    gain = _place(graph, u, d, v, ct) + _place(graph, p, s, n, cd)
    gain -= _place(graph, u, s, v, ct) + _place(graph, p, d, n, cd)
    gain = tl.where((move != _ALONE) & ((i < 0) | (rival == d)), _IMPOSSIBLE, gain)
    home, away = _sum(sums, p, _BEFORE) + _sum(sums, n, _AFTER), _sum(sums, u, _BEFORE) + _sum(sums, v, _AFTER)
    nd, ns = tl.load(counts + d, d >= 0, 0.0), tl.load(counts + s, clash, 0.0)
    hastings = tl.where(clash, 1.0, _draws(p, n, graph[6]) / _draws(u, v, graph[6]))
    stays = tl.maximum(s, tl.maximum(p, n))
    edits = (u, d, d, v, p, tl.where(clash, s, n), s, tl.where(clash, n, -1), d, ct, stays, cd)
    return gain, hastings, (home + nd, away + ns, home + ns, away + nd), edits


@triton.jit
def _first(value, chosen):
    return tl.sum(tl.where(chosen, value, 0), 1, keep_dims=True)


@triton.jit
def _save(links, hypothesis, size, nodes, mask, BATCH: tl.constexpr):
    for first in range(0, size, BATCH):
        node = first + tl.arange(0, BATCH)[None, :]
        wanted = mask & (node < size)
        tl.store(hypothesis + node, tl.load(links + 3 * node + _PREVIOUS, wanted), wanted)
        tl.store(hypothesis + nodes + node, tl.load(links + 3 * node + _KIND, wanted), wanted)


@triton.jit(
    do_not_specialize=["chains", "nodes", "width", "greedy"],
    do_not_specialize_on_alignment=[
        "hypotheses",
        "keys",
        "budgets",
        "sizes",
        "times",
        "counts",
        "unary",
        "start",
        "candidates",
        "scores",
        "priors",
    ],
)
def sample_kernel(
    hypotheses, keys, budgets, sizes, times, counts, unary, start, candidates, scores, priors,
    links, sums, last, best, gains, chains, nodes, width, greedy, CHAINS: tl.constexpr, BATCH: tl.constexpr,
):  # fmt: skip
    """Advance chains, evaluating several numbered proposals at once."""
    camera = tl.program_id(1)
    chain = tl.program_id(0) * CHAINS + tl.arange(0, CHAINS)[:, None]  # (CHAINS, 1)
    lane = tl.arange(0, BATCH)[None, :]
    used, own, at = chain < chains, camera * chains + tl.minimum(chain, chains - 1), camera * nodes
    graph = (
        times + 2 * at,
        counts + at,
        unary + 2 * at,
        start + 2 * at,
        candidates + at * width,
        scores + 2 * at * width,
        width,
    )
    links, sums, given = links + 3 * nodes * own, sums + 3 * nodes * own, hypotheses + 2 * nodes * own
    size, steps, prior = tl.load(sizes + camera), tl.load(budgets + camera), tl.load(priors + camera)
    key = _mix(_mix(tl.load(keys + camera)) + chain.to(tl.uint32))

    for first in range(0, nodes, BATCH):
        node = first + lane
        for row in tl.static_range(2):
            value = tl.load(given + row * nodes + node, used & (node < nodes))
            tl.store(last + 2 * nodes * own + row * nodes + node, value, used & (node < nodes))
            tl.store(best + 2 * nodes * own + row * nodes + node, value, used & (node < nodes))
            tl.store(links + 3 * node + row, value, used & (node < nodes))
        tl.store(links + 3 * node + _FOLLOWING, -1, used & (node < nodes))
    tl.debug_barrier()
    for first in range(0, size, BATCH):
        source = tl.load(given + first + lane, used & (first + lane < size), -1)
        tl.store(links + 3 * source + _FOLLOWING, first + lane, source >= 0)
    tl.debug_barrier()
    tracks = chain * 0
    for first in range(size):
        head = used & (tl.load(given + first) < 0)
        _refresh(graph, links, sums, tl.where(head, first, -1), tl.load(given + nodes + first))
        tracks += head.to(tl.int32)

    sweep = tl.where(greedy != 0, size * width * _SWEEP, steps)
    done, limit = chain * 0, tl.where(used & (size > 0), tl.minimum(steps, sweep), 0)
    total, highest = tl.zeros((CHAINS, 1), tl.float32), tl.zeros((CHAINS, 1), tl.float32)
    while tl.max(limit - done) > 0:
        n = done + lane
        draw = _mix(key ^ _mix(2 * n))
        place = tl.where(
            greedy != 0, n // _SWEEP % (size * width), (((draw >> 4).to(tl.int64) * size * width) >> 28).to(tl.int32)
        )
        move = tl.where(greedy != 0, _MOVES - _SWEEP + n % _SWEEP, (draw % _MOVES).to(tl.int32))
        coin = tl.where(greedy != 0, n // _SWEEP, (draw >> 3).to(tl.int32)) & 1
        i, j = tl.load(graph[4] + place), place // width

        swap, flip = move < _LATER, move == _TYPE
        swap_gain, swap_hastings, swap_lengths, swap_edits = _swap_tails(graph, links, sums, i, j, coin)
        move_gain, move_hastings, move_lengths, move_edits = _move_node(graph, links, sums, i, j, move, coin)
        lengths_gain, born = tl.zeros((CHAINS, BATCH), tl.float32), tl.zeros((CHAINS, BATCH), tl.int32)
        for e in tl.static_range(4):
            length = tl.where(flip, 0.0, tl.where(swap, swap_lengths[e], move_lengths[e]))
            lengths_gain += _xlogx(length) * (e // 2 * 2 - 1)
            born += (length > 0).to(tl.int32) * (e // 2 * 2 - 1)
        kind = _link(links, j, _KIND)
        flip_gain = (1 - 2 * kind) * (_sum(sums, j, _TAIL) + tl.load(graph[3] + 2 * j + 1) - tl.load(graph[3] + 2 * j))
        flip_gain = tl.where(_link(links, j, _PREVIOUS) < 0, flip_gain, _IMPOSSIBLE)
        gain = tl.where(flip, flip_gain, tl.where(swap, swap_gain, move_gain))
        gain += prior * (lengths_gain + born * tl.log(tl.maximum(tracks + (born > 0).to(tl.int32), 1).to(tl.float32)))
        hastings = tl.where(flip, 1.0, tl.where(swap, swap_hastings, move_hastings))
        uniform = ((_mix(key ^ _mix(2 * n + 1)) >> 9).to(tl.float32) + 0.5) / 8388608.0
        accepted = (n < limit) & (gain > tl.where(greedy != 0, _IMPROVEMENT, tl.log(uniform / hastings)))

        winner = tl.min(tl.where(accepted, lane, BATCH), 1, keep_dims=True)
        moved, chosen = winner < BATCH, lane == winner
        done += tl.minimum(winner + 1, BATCH)
        if tl.min(winner) < BATCH:
            tl.debug_barrier()
            for e in tl.static_range(4):
                source = _first(tl.where(flip, -1, tl.where(swap, swap_edits[2 * e], move_edits[2 * e])), chosen)
                target = _first(
                    tl.where(flip, -1, tl.where(swap, swap_edits[2 * e + 1], move_edits[2 * e + 1])), chosen
                )
                tl.store(links + 3 * source + _FOLLOWING, target, moved & (source >= 0))
                tl.store(links + 3 * target + _PREVIOUS, source, moved & (target >= 0))
            tl.debug_barrier()
            one = _first(tl.where(flip, j, tl.where(swap, swap_edits[8], move_edits[8])), chosen)
            one_kind = _first(tl.where(flip, 1 - kind, tl.where(swap, swap_edits[9], move_edits[9])), chosen)
            two = _first(tl.where(flip, -1, tl.where(swap, swap_edits[10], move_edits[10])), chosen)
            two_kind = _first(tl.where(swap, swap_edits[11], move_edits[11]), chosen)
            _refresh(graph, links, sums, tl.where(moved, one, -1), one_kind)
            _refresh(graph, links, sums, tl.where(moved, two, -1), two_kind)
            total, tracks = total + _first(gain, chosen), tracks + _first(born, chosen)
            limit = tl.where(moved, tl.minimum(done + sweep, steps), limit)
            better = total > highest + _IMPROVEMENT
            if tl.max(better.to(tl.int32)) > 0:
                _save(links, best + 2 * nodes * own, size, nodes, better, BATCH)
            highest = tl.where(better, total, highest)
    _save(links, last + 2 * nodes * own, size, nodes, used, BATCH)
    tl.store(gains + 2 * own, total, used)
    tl.store(gains + 2 * own + 1, highest, used)


def score_links(states: Tensor, times: Tensor, candidates: Tensor, flows: Tensor, parameters: Tensor) -> Tensor:
    """`mcmc.score_links` with Triton. The op documents the arguments."""
    count, nodes, width = candidates.shape
    out = states.new_empty((count, nodes, width, 2))
    if out.numel():
        grid = (triton.cdiv(nodes * width, LINKS), count)
        score_kernel[grid](
            states, times, candidates, flows, parameters, out, nodes, width, flows.shape[3], LINKS, **FUSED
        )
    return out


def sample(hypotheses: Tensor, keys: Tensor, steps: Tensor, greedy: bool, *columns: Tensor) -> tuple[Tensor, ...]:
    """`mcmc.sample` with Triton. The op documents the arguments."""
    count, chains, _, nodes = hypotheses.shape
    last, best = torch.empty_like(hypotheses), torch.empty_like(hypotheses)
    links = hypotheses.new_empty((count, chains, nodes, 3))
    sums, gains = torch.empty_like(links, dtype=torch.float32), columns[1].new_empty((count, chains, 2))
    if count and chains:
        sample_kernel[(triton.cdiv(chains, TILE[0]), count)](
            hypotheses, keys, steps, *columns, links, sums, last, best, gains,
            chains, nodes, columns[5].shape[2], int(greedy), *TILE, **OPTIONS,
        )  # fmt: skip
    return last, best, gains


def search(windows: Tensor, cameras: int, nodes: int, width: int, chains: int, draws: int) -> Tensor:
    """`mcmc.search` with Triton. The op documents the arguments."""
    return search_by(sample, windows, (cameras, nodes, width), chains, draws)
