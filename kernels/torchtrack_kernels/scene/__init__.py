"""Frames in colour, and what they say of the boxes in them: their histograms, and what has changed in the scene."""

import torch
from torch import Tensor

from ..dispatch import define, require
from .layout import COLUMNS, CROP, FINDINGS, HEIGHT, MOST_SAMPLES, PLACES, ROWS, WIDTH


def thinned(side: int, step: int) -> int:
    """How many of a side's pixels `compare_backgrounds` keeps."""
    return len(range(step // 2, side, step))


def _fake_comparison(images: Tensor, backgrounds: list[Tensor], step: int, threshold: int) -> tuple[Tensor, Tensor]:
    _, height, width = backgrounds[0].shape
    return images.new_empty((len(images), 3, height, width)), images.new_empty((len(images), height, (width + 7) // 8))


def _fake_survey(images: Tensor, empties: list[Tensor], frames: Tensor, boxes: Tensor) -> tuple[Tensor, ...]:
    shape = images.shape[0], 3, HEIGHT, WIDTH
    findings = boxes.new_empty((shape[0], FINDINGS)), images.new_empty((boxes.shape[0], 2))
    return images.new_empty(shape), frames.new_empty(shape), *findings


_to_rgb = define(
    __name__,
    "to_rgb(Tensor luma, Tensor chroma, Tensor matrix, int height, int width) -> Tensor",
    lambda luma, chroma, matrix, height, width: luma.new_empty((luma.shape[0], 3, height, width)),
)
_paste = define(
    __name__,
    "paste_crops(Tensor images, Tensor crops, int count, int height, int width, int fill) -> Tensor",
    lambda images, crops, count, height, width, fill: images.new_empty((count, 3, height, width)),
)
_count = define(
    __name__,
    "count_colours(Tensor images, Tensor places, Tensor bins, Tensor parts, int length) -> Tensor",
    lambda images, places, bins, parts, length: images.new_empty((places.shape[0], length), dtype=torch.float32),
)
_compare = define(
    __name__,
    "compare_backgrounds(Tensor images, Tensor[] backgrounds, int step, int threshold) -> (Tensor, Tensor)",
    _fake_comparison,
)
_medians = define(
    __name__,
    "medians(Tensor[] samples, int count) -> Tensor",
    lambda samples, count: samples[0].new_empty((len(samples) // count, *samples[0].shape)),
)
_survey = define(
    __name__,
    "survey(Tensor images, Tensor[] empties, Tensor frames, Tensor boxes) -> (Tensor, Tensor, Tensor, Tensor)",
    _fake_survey,
)


def _check_images(images: Tensor) -> None:
    require(images.dtype == torch.uint8 and images.dim() == 4 and images.shape[1] == 3, "expected uint8 (B, 3, H, W)")


def _check_each(tensors: list[Tensor], count: int, dtype: torch.dtype, shape: tuple[int, ...]) -> None:
    fit = [own for own in tensors if own.dtype == dtype and own.shape == shape]
    require(len(fit) == len(tensors) == count > 0, f"expected {count} tensors of {dtype} and shape {shape}")


def to_rgb(luma: Tensor, chroma: Tensor, matrix: Tensor, size: tuple[int, int]) -> Tensor:
    """Convert a decoder's frames, and resize them by the mean of the pixels that each new one touches.

    Args:
        luma: (B, H, W) uint8.
        chroma: (B, h, w, 2) uint8 Cb and Cr.
        matrix: (3, 4) float32: red, green and blue from Y, Cb, Cr and 1.
        size: the height and width to give.

    Returns:
        (B, 3, height, width) uint8.
    """
    require(luma.dtype == torch.uint8 and luma.dim() == 3, "luma must be uint8 (B, H, W)")
    require(chroma.dtype == torch.uint8 and chroma.shape[::3] == (len(luma), 2), "chroma must be uint8 (B, h, w, 2)")
    require(matrix.dtype == torch.float32 and matrix.shape == (3, 4), "the matrix must be float32 (3, 4)")
    return _to_rgb(luma, chroma, matrix, *size)


def paste_crops(images: Tensor, crops: Tensor, count: int, size: tuple[int, int], fill: int) -> Tensor:
    """Cut rectangles out of images, and paste them into canvases. Shrinking takes the mean; enlarging is bilinear.

    Args:
        images: (B, 3, H, W) uint8.
        crops: (N, CROP) int32; see `layout.py`. Each lies within its image and its canvas, and no two overlap in that.
        count, size: how many canvases there are, and their height and width.
        fill: the grey level of what no crop covers.

    Returns:
        (count, 3, height, width) uint8.
    """
    _check_images(images)
    require(crops.dtype == torch.int32 and crops.shape[1:] == (CROP,), f"crops must be int32 (N, {CROP})")
    return _paste(images, crops, count, *size, fill)


def count_colours(images: Tensor, places: Tensor, bins: Tensor, parts: Tensor, length: int) -> Tensor:
    """Count the colours of a grid of samples on each box, in one histogram for each of the box's parts.

    Args:
        images: (B, 3, H, W) uint8 RGB.
        places: (N, PLACES) int32, all within the images; see `layout.py`.
        bins: (2 ** 18,) uint8: the bin of each colour, by the upper six bits of red, green and blue.
        parts: (ROWS * COLUMNS,) int32: where each sample's histogram begins, or -1 to leave it out.
        length: of all a box's histograms together.

    Returns:
        (N, length) float32.
    """
    _check_images(images)
    require(places.dtype == torch.int32 and places.shape[1:] == (PLACES,), f"places must be int32 (N, {PLACES})")
    require(bins.dtype == torch.uint8 and bins.shape == (2**18,), "expected a uint8 bin for each colour")
    require(parts.dtype == torch.int32 and parts.shape == (ROWS * COLUMNS,), "expected an int32 part for each sample")
    return _count(images, places, bins, parts, length)


def compare_backgrounds(images: Tensor, backgrounds: list[Tensor], step: int, threshold: int) -> tuple[Tensor, Tensor]:
    """Thin frames out to the middle pixel of every `step` by `step`, and find where they differ from backgrounds.

    Args:
        images: (B, 3, H, W) uint8.
        backgrounds: B of (3, h, w) uint8, with sides as `thinned` gives them.
        step: 1 keeps all pixels.
        threshold: the most grey levels by which a pixel's channels differ if it has not changed.

    Returns:
        The (B, 3, h, w) thumbnails, and their changed pixels as `np.packbits` packs the rows of a (B, h, w) mask.
    """
    _check_images(images)
    count, _, height, width = images.shape
    _check_each(backgrounds, count, torch.uint8, (3, thinned(height, step), thinned(width, step)))
    return _compare(images, backgrounds, step, threshold)


def medians(samples: list[Tensor], count: int) -> Tensor:
    """(G, ...): pixel by pixel, the upper median of each `count` of G * count uint8 images in turn."""
    require(1 <= count <= MOST_SAMPLES, f"a median is of 1 to {MOST_SAMPLES} images")
    _check_each(samples, len(samples) // count * count, torch.uint8, samples[0].shape)
    return _medians(samples, count)


def survey(images: Tensor, empties: list[Tensor], frames: Tensor, boxes: Tensor) -> tuple[Tensor, ...]:
    """Compare frames with their empty scenes, allowing for automatic exposure, and let those follow the light.

    A scene learns nothing behind a box that stirs. If the view is new, it becomes the frame.

    Args:
        images: (B, 3, H, W) uint8 RGB.
        empties: B of (3, HEIGHT, WIDTH) float32.
        frames: (B, 2) float32: the share of the difference that a scene takes on, and 1 if it is as yet unseen.
        boxes: (N, 5) int32: the image, and the first and last of a thumbnail's columns and rows. They may lie outside.

    Returns:
        The (B, 3, HEIGHT, WIDTH) uint8 thumbnails; the new empty scenes; (B, FINDINGS) int32 of each frame; and (N, 2)
        uint8 of each box. See `layout.py`.
    """
    _check_images(images)
    _check_each(empties, images.shape[0], torch.float32, (3, HEIGHT, WIDTH))
    require(frames.dtype == torch.float32 and frames.shape == (images.shape[0], 2), "frames must be float32 (B, 2)")
    require(boxes.dtype == torch.int32 and boxes.shape[1:] == (5,), "boxes must be int32 (N, 5)")
    return _survey(images, empties, frames, boxes)
