"""Histograms of oriented gradients."""

import torch
from torch import Tensor

import torchtrack_kernels.hog  # noqa: F401  # registers the ops
from torchtrack_kernels.hog.layout import CELL, FEATURES

from ._checks import check, check_tensor


def hog(images: Tensor) -> Tensor:
    """Dalal and Triggs' descriptor, with the numbers of `cv2.HOGDescriptor` at its defaults.

    Cells are 8x8 pixels with 9 bins. A block is 2x2 cells, normalised by L2-Hys, and blocks step by one cell.

    Args:
        images: (B, C, H, W) uint8, RGB or grey, of at least 16x16 pixels.

    Returns:
        (B, H // 8 - 1, W // 8 - 1, 36) float32: each block, ordered by cell column, cell row and bin.
        `.transpose(1, 2).flatten(1)` gives OpenCV's vector for a window of the image's size.

    Example:
        >>> hog(torch.zeros(2, 3, 128, 64, dtype=torch.uint8)).shape
        torch.Size([2, 15, 7, 36])
    """
    check_tensor("images", images, "B, C, H, W", floating=False)
    count, channels, height, width = images.shape
    check(channels in (1, 3), "images must have 1 or 3 channels, before their height and width")
    check(height >= 2 * CELL and width >= 2 * CELL, "images must be at least 16x16 pixels")
    rows, columns = height // CELL - 1, width // CELL - 1
    regions = [value for n in range(count) for value in (n, width, height, 0, 0, columns, rows)]
    return torch.ops.torchtrack.hog_blocks(images, regions).view(count, rows, columns, FEATURES)
