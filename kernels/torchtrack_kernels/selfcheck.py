"""Checks each kernel against its reference on the device in use."""

import importlib
from collections.abc import Iterator
from typing import Any

import torch
from torch.utils._pytree import tree_map_only

from . import flow, hog, mcmc, scene


def _cases() -> Iterator[tuple[Any, str, tuple[Any, ...], float]]:
    """Each op's package and name, small awkward arguments, and the error allowed."""
    random = torch.Generator().manual_seed(0)

    def uniform(*shape: int) -> torch.Tensor:
        return torch.rand(shape, generator=random)

    def ints(*values: Any) -> torch.Tensor:
        return torch.tensor(values, dtype=torch.int32)

    images, regions = (255 * uniform(2, 3, 75, 101)).byte(), [0, 101, 75, 0, 0, 11, 8, 1, 190, 140, -9, -5, 23, 17]
    yield hog, "hog_blocks", (images, regions), 1e-3
    yield hog, "hog_scores", (images, regions, uniform(5, 3, 36) - 0.5, 0.1), 5e-3

    yield scene, "to_rgb", (images[:, 0], images[:, 1:, ::2, ::2].permute(0, 2, 3, 1), uniform(3, 4), 31, 47), 1
    crops = ints([0, 1, 3, 5, 90, 61, 0, 2, 21, 17], [1, 1, 88, 66, 13, 9, 22, 0, 25, 19])
    yield scene, "paste_crops", (images, crops, 2, 19, 47, 114), 1
    places, parts = (75 * uniform(3, 49)).int(), 8 * (3 * uniform(512)).int() - 1
    places[:, 0] %= 2
    yield scene, "count_colours", (images, places, (8 * uniform(2**18)).byte(), parts, 23), 0
    yield scene, "compare_backgrounds", (images, list(images[..., ::2, ::2][..., :-1, :-1].clone()), 2, 99), 0
    yield scene, "medians", ([*images, *images.flip(2), *images.flip(3)], 3), 0
    boxes = ints([0, 9, 9, 40, 99], [1, 150, -5, 170, 30])
    yield (
        scene,
        "survey",
        (images, list(255 * uniform(2, 3, 120, 160)), torch.tensor([[0.5, 0], [0.5, 1]]), boxes),
        0.01,
    )

    texture = torch.nn.functional.interpolate(255 * uniform(1, 1, 20, 26), scale_factor=4, mode="bilinear")[0, 0].byte()
    frames = torch.stack([texture[:75, :101], texture[1:76, 2:103]])
    yield flow, "build_pyramids", (frames, 0, 3), 0
    pyramids = flow.build_pyramids(frames, 0, 3)
    yield flow, "find_corners", (pyramids, 75, 101, ints([0, 0, 40, 30, 1], [1, 1, 0, 20, 2])), 0
    points = torch.cat([20 + 40 * uniform(16, 2), torch.zeros(16, 2)], 1)
    plan = ints(*([n % 2, 1, n, 0, 1] for n in range(16)))
    yield flow, "track_points", (pyramids, 75, 101, points, plan, ints(0, 1, 0), 16, 11, 1.0, ints(1, 2, 1)), 0.05

    times = torch.arange(12).div(3).floor()[None, :, None].repeat(1, 1, 2)
    candidates = (3 * times[..., :1] - 3 + torch.arange(3)).clamp(min=-1).int()
    states = uniform(1, 12, 2, 3, 5) * torch.tensor([4, 1, 0.01, 0, 0.3]) + torch.tensor([0, 0, 0.01, 0, 0.01])
    parameters = torch.tensor([[0.02] * 10 + [0.7, 8, 0.01]])
    yield mcmc, "score_links", (states, times, candidates, uniform(1, 12, 3, 4, 2), parameters), 0.01
    graphs = (
        ints(12),
        times,
        torch.ones(1, 12),
        uniform(1, 12, 2),
        uniform(1, 12, 2),
        candidates,
        uniform(1, 12, 3, 2),
        torch.ones(1),
    )
    yield (
        mcmc,
        "sample",
        (ints(-1, 0)[None, None, :, None].repeat(1, 2, 1, 12), ints(1), ints(200), False, *graphs),
        1e-3,
    )


def check_kernels(device: torch.device) -> Iterator[tuple[str, str | None]]:
    """Each op's name, and what is wrong with it, if anything."""
    for package, name, arguments, tolerance in _cases():
        expected = getattr(importlib.import_module(f"{package.__name__}.reference"), name)(*arguments)
        try:
            found = getattr(torch.ops.torchtrack, name)(
                *tree_map_only(torch.Tensor, lambda own: own.to(device), arguments)
            )
            torch.testing.assert_close(found, expected, atol=tolerance, rtol=0, equal_nan=True, check_device=False)
        except Exception as error:
            yield name, " ".join(str(error).split())[:200]
        else:
            yield name, None
