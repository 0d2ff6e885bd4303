"""How a pyramid is packed into bytes, the plan of a point's journey, and Lucas-Kanade's constants."""

MAX_WINDOW = 15  # a row of the window fits one 16-lane vector
SEARCH = 5  # a corner is the best of SEARCH x SEARCH places
ITERATIONS = 20
CONVERGED = 0.01  # pixels
MIN_EIGENVALUE = 0.1  # of the mean structure tensor, in (grey levels per pixel)^2; OpenCV's default, rescaled

# Columns of the plan. A point visits pyramids route[ROUTE : ROUTE + STEPS + 1], writes one row of the
# result per step from row OUT on, and uses levels FINE to COARSE.
ROUTE, STEPS, OUT, FINE, COARSE = range(5)
# Columns of a cell, in which `find_corners` looks for one corner.
SLOT, LEVEL, CELL_X, CELL_Y, SPACING = range(5)
# Columns of a point: its place, and then the guess of its first step. A row of the result has a place and RESIDUAL.
PLACE = slice(0, 2)
RESIDUAL = 2


def halved(size: int, times: int = 1) -> int:
    """The length of a side after halving, rounding up as `cv2.pyrDown` does."""
    return (size + 2**times - 1) // 2**times


def level_offsets(height: int, width: int, levels: int) -> tuple[int, ...]:
    """Where each level starts in a packed pyramid, and where the last ends."""
    offsets = [0]
    for level in range(levels):
        offsets.append(offsets[-1] + halved(height, level) * halved(width, level))
    return tuple(offsets)


def packed_length(height: int, width: int, levels: int) -> int:
    """A pyramid's length, padded with zeros so that it can be copied as 64-bit words."""
    return (level_offsets(height, width, levels)[-1] + 7) // 8 * 8
