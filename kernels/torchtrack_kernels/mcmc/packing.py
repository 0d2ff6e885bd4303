"""The one buffer that holds all of a `search`'s inputs, and the search in terms of `sample`."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .layout import BEST, LAST

PLAIN, TEMPERED = range(2)  # the two posteriors
POLISH, EXPLORE, REPOLISH, DRAW = range(4)  # the four phases


@functools.lru_cache(maxsize=256)
def layout(cameras: int, nodes: int, width: int) -> np.dtype:
    """The buffer as one record. Its fields are `sample`'s arguments; some are there for each phase or posterior."""
    by_node = cameras, nodes
    integers = {"sizes": (cameras,), "keys": (4, cameras), "steps": (4, cameras), "hypotheses": (cameras, 1, 2, nodes)}
    integers["candidates"] = *by_node, width
    floats = {"times": (*by_node, 2), "counts": by_node, "unary": (2, *by_node, 2), "start": (2, *by_node, 2)}
    floats |= {"scores": (2, *by_node, width, 2), "prior": (2, cameras)}
    return np.dtype([(name, kind, own) for kind, of in (("i4", integers), ("f4", floats)) for name, own in of.items()])


def unpacked(windows: Tensor, *shape: int) -> dict[str, Tensor]:
    """Views of a buffer's fields."""
    fields: Any = layout(*shape).fields
    return {
        name: windows[at // 4 : (at + kind.itemsize) // 4].view(getattr(torch, kind.base.name)).view(kind.shape)
        for name, (kind, at) in fields.items()
    }


def graphs_of(own: Any, posterior: int) -> tuple[Any, ...]:
    """The columns of `Graphs`, from a buffer's fields."""
    unary, start, scores, prior = own["unary"], own["start"], own["scores"], own["prior"]
    common = own["sizes"], own["times"], own["counts"]
    return *common, unary[posterior], start[posterior], own["candidates"], scores[posterior], prior[posterior]


def search_by(sample: Callable[..., Any], windows: Tensor, shape: tuple[int, ...], chains: int, draws: int) -> Tensor:
    """`mcmc.search` by a back end's `sample`."""
    own = unpacked(windows, *shape)

    def run(phase: int, hypotheses: Tensor, count: int) -> tuple[Tensor, ...]:
        graphs = graphs_of(own, TEMPERED if phase == DRAW else PLAIN)
        starts = hypotheses.expand(-1, count, -1, -1).contiguous()
        return sample(starts, own["keys"][phase], own["steps"][phase], phase in (POLISH, REPOLISH), *graphs)

    best = run(POLISH, own["hypotheses"], 1)[0]
    if not chains:
        return best
    _, best, explored = run(EXPLORE, best, chains)
    best, _, polished = run(REPOLISH, best, chains)
    if chains > 1:
        best = best.take_along_dim((explored[..., BEST] + polished[..., LAST]).argmax(1)[:, None, None, None], 1)
    return torch.cat([best, run(DRAW, best, draws)[0]], 1)
