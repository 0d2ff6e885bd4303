"""The constants of Dalal and Triggs' descriptor as OpenCV computes it, and the table of regions."""

import math

import torch

CELL = 8  # pixels; a block is 2x2 cells, and blocks and windows step by one cell
BINS = 9
FEATURES = 4 * BINS  # per block, ordered (cell column, cell row, bin)
CLIP = 0.2  # L2-Hys

# Colour channels often tie for the strongest gradient. To pick the one that OpenCV picks, every back
# end tries blue first and rounds each product and square root on its own, with no fused multiply-add.

# Columns of the region table. A region is a grid of ROWS x COLUMNS blocks whose top-left pixel is
# (LEFT, TOP) in image IMAGE once that is resized to WIDTH x HEIGHT. Pixels outside are mirrored.
IMAGE, WIDTH, HEIGHT, LEFT, TOP, COLUMNS, ROWS = range(7)

# OpenCV's odd polynomial for atan on [0, 1], scaled from radians to bins.
ATAN = tuple(
    c * BINS / math.pi for c in (0.9997878412794807, -0.3258083974640975, 0.1555786518463281, -0.04432655554792128)
)


def cell_weights() -> torch.Tensor:
    """Weigh each of a block's 16 pixels, along one axis, for each of its 2 cells: Gaussian x linear."""
    pixel = torch.arange(2 * CELL, dtype=torch.float32)
    gaussian = torch.exp(-((pixel - CELL) ** 2) / (2 * 4.0**2))
    position = (pixel + 0.5) / CELL - 0.5
    return gaussian * (1 - (position - torch.arange(2)[:, None]).abs()).clamp(min=0)  # (2, 16)


def window_counts(regions: torch.Tensor, rows: int, columns: int) -> torch.Tensor:
    """Count the windows of `rows` x `columns` blocks in each region."""
    return (regions[:, ROWS] - rows + 1) * (regions[:, COLUMNS] - columns + 1)
