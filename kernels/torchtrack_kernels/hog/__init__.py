"""Histograms of oriented gradients: image pyramid, block map and dense linear SVM scores.

The numbers are those of `cv2.HOGDescriptor` at its defaults. A *region* (see `layout.py`) names an
image, a scale and a rectangle, so one call covers all levels of all cameras, whole or in part.
"""

import torch
from torch import Tensor

from ..dispatch import define, require
from .layout import COLUMNS, FEATURES, HEIGHT, IMAGE, ROWS, WIDTH, window_counts
from .tiles import plan_tiles


def table(regions: list[int]) -> Tensor:
    """Unflatten regions. Ops take them as integers because the size of the result depends on them."""
    return torch.tensor(regions, dtype=torch.int64).view(-1, 7)


def _windows(regions: list[int], rows: int, columns: int) -> int:
    return sum((r - rows + 1) * (c - columns + 1) for r, c in zip(regions[ROWS::7], regions[COLUMNS::7], strict=True))


_blocks = define(
    __name__,
    "hog_blocks(Tensor images, int[] regions) -> Tensor",
    lambda images, regions: images.new_empty((_windows(regions, 1, 1), FEATURES), dtype=torch.float32),
)
_scores = define(
    __name__,
    "hog_scores(Tensor images, int[] regions, Tensor weights, float bias, Tensor? tiles=None) -> Tensor",
    lambda images, regions, weights, bias, tiles=None: weights.new_empty(_windows(regions, *weights.shape[:2])),
)


def _checked(images: Tensor, regions: Tensor, rows: int, columns: int) -> list[int]:
    require(images.dtype == torch.uint8 and images.dim() == 4, "images must be uint8 (B, C, H, W)")
    require(images.shape[1] in (1, 3) and min(images.shape[2:]) > 1, "images need 1 or 3 channels and 2x2 pixels")
    spec = regions.numpy()
    require(bool(((spec[:, IMAGE] >= 0) & (spec[:, IMAGE] < len(images))).all()), "a region names a missing image")
    require(bool((spec[:, [WIDTH, HEIGHT, COLUMNS, ROWS]] >= (2, 2, columns, rows)).all()), "a region is too small")
    return spec.ravel().tolist()


def hog_blocks(images: Tensor, regions: Tensor) -> Tensor:
    """Compute normalised blocks.

    Args:
        images: (B, C, H, W) uint8, RGB or grey.
        regions: (R, 7) int64 on the host.

    Returns:
        (blocks, 36): each region's blocks in row-major order, one region after another.

    Example:
        >>> hog_blocks(torch.zeros(1, 3, 128, 64, dtype=torch.uint8), table([0, 64, 128, 0, 0, 7, 15])).shape
        torch.Size([105, 36])
    """
    return _blocks(images, _checked(images, regions, 1, 1))


def hog_scores(images: Tensor, regions: Tensor, weights: Tensor, bias: float, tiles: Tensor | None = None) -> Tensor:
    """Score every window of every region.

    Args:
        images, regions: as for `hog_blocks`.
        weights: (window rows, window columns, 36) float32, with the window counted in blocks.
        bias: added to each score.
        tiles: on a GPU, the regions' `plan_tiles`, if they have been uploaded with something else.

    Returns:
        (windows,): row-major within a region; `window_counts` gives the lengths.
    """
    require(weights.dtype == torch.float32 and weights.shape[2:] == (FEATURES,), "weights must be float32 (R, C, 36)")
    return _scores(images, _checked(images, regions, *weights.shape[:2]), weights, bias, tiles)


__all__ = ["hog_blocks", "hog_scores", "plan_tiles", "table", "window_counts"]
