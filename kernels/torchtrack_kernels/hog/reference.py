"""HOG in plain PyTorch."""

import torch
from torch import Tensor

from . import table
from .layout import ATAN, BINS, CELL, CLIP, FEATURES, cell_weights


def _taps(first: int, count: int, size: int, source: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Two source indices and the second's weight in 256ths, as `INTER_LINEAR_EXACT` has them."""
    index = torch.arange(first, first + count, device=device) % (2 * size - 2)
    index = torch.minimum(index, 2 * size - 2 - index)  # mirror about the edge pixels
    position = ((((2 * index + 1) * source - size) * 256 + size) // (2 * size)).clamp(0, 256 * (source - 1))
    low = position // 256
    return low, (low + 1).clamp(max=source - 1), position % 256


def _level(image: Tensor, width: int, height: int, left: int, top: int, columns: int, rows: int) -> Tensor:
    """The region's pixels, with a rim of one for the gradient."""
    above, below, wy = _taps(top - 1, CELL * (rows + 1) + 2, height, image.shape[1], image.device)
    before, after, wx = _taps(left - 1, CELL * (columns + 1) + 2, width, image.shape[2], image.device)
    lines = image[:, above] * (256 - wy[:, None]) + image[:, below] * wy[:, None]
    return (lines[..., before] * (256 - wx) + lines[..., after] * wx + 32768) // 65536


def _orientation(dx: Tensor, dy: Tensor) -> Tensor:
    """Unsigned angle in bins, 0 to 9."""
    ratio = torch.minimum(dx.abs(), dy.abs()) / (torch.maximum(dx.abs(), dy.abs()) + 1e-12)
    square = ratio * ratio
    angle = (((ATAN[3] * square + ATAN[2]) * square + ATAN[1]) * square + ATAN[0]) * ratio
    angle = torch.where(dy.abs() > dx.abs(), BINS / 2 - angle, angle)
    return torch.where(dx * dy < 0, BINS - angle, angle)


def _block_map(images: Tensor, region: list[int]) -> Tensor:
    pixels = _level(images[region[0]], *region[1:]).float().sqrt()  # (C, h + 2, w + 2), gamma corrected
    dx = pixels[:, 1:-1, 2:] - pixels[:, 1:-1, :-2]
    dy = pixels[:, 2:, 1:-1] - pixels[:, :-2, 1:-1]
    power = torch.full_like(dx[0], -1)
    gx = dx[0]
    gy = dy[0]
    for channel in reversed(range(len(pixels))):
        square = dx[channel] ** 2 + dy[channel] ** 2
        stronger = square > power
        power = square.where(stronger, power)
        gx = dx[channel].where(stronger, gx)
        gy = dy[channel].where(stronger, gy)
    angle = _orientation(gx, gy)  # (h, w)
    distance = (angle - 0.5 - torch.arange(BINS, device=images.device)[:, None, None]).abs()
    votes = power.sqrt() * (1 - torch.minimum(distance, BINS - distance)).clamp(min=0)  # (9, h, w)

    weights = cell_weights().to(images.device)
    columns = votes.unfold(1, 2 * CELL, CELL) @ weights.T  # (9, rows, w, cell row)
    blocks = columns.unfold(2, 2 * CELL, CELL) @ weights.T  # (9, rows, columns, cell row, cell column)
    blocks = blocks.permute(1, 2, 4, 3, 0).flatten(2)  # (rows, columns, 36)
    blocks = (blocks / (blocks.norm(dim=2, keepdim=True) + 0.1 * FEATURES)).clamp(max=CLIP)
    return blocks / (blocks.norm(dim=2, keepdim=True) + 1e-3)


def hog_blocks(images: Tensor, regions: list[int]) -> Tensor:
    """`hog.hog_blocks` in plain PyTorch. The op documents the arguments."""
    maps = [_block_map(images, region).flatten(0, 1) for region in table(regions).tolist()]
    return torch.cat([images.new_empty((0, FEATURES), dtype=torch.float32), *maps])


def hog_scores(images: Tensor, regions: list[int], weights: Tensor, bias: float, tiles: Tensor | None = None) -> Tensor:
    """`hog.hog_scores` in plain PyTorch. The op documents the arguments."""
    high, wide = weights.shape[:2]
    scores = [weights.new_empty(0)]
    for region in table(regions).tolist():
        parts = torch.einsum("yxf,ijf->ijyx", _block_map(images, region), weights)
        rows, columns = parts.shape[2] - high + 1, parts.shape[3] - wide + 1
        shifted = [parts[i, j, i : i + rows, j : j + columns] for i in range(high) for j in range(wide)]
        scores.append(torch.stack(shifted).sum(0).flatten() + bias)
    return torch.cat(scores)
