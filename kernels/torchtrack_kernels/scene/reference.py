"""The ops that measure a scene, in plain PyTorch."""

import torch
from torch import Tensor

from . import layout as at
from .layout import COLOURS, HEIGHT, ROWS, SPOTS, WIDTH


def to_rgb(luma: Tensor, chroma: Tensor, matrix: Tensor, height: int, width: int) -> Tensor:
    """`scene.to_rgb` in plain PyTorch. The op documents the arguments."""
    planes = luma[:, None], chroma.permute(0, 3, 1, 2)
    values = torch.cat([torch.nn.functional.adaptive_avg_pool2d(own.float(), (height, width)) for own in planes], 1)
    colours = matrix[:, :3] @ values.flatten(2) + matrix[:, 3:]
    return (colours + 0.5).clamp(0, 255).byte().unflatten(2, (height, width))


def _shares(source: int, target: int, device: torch.device) -> Tensor:
    """(target, source): each new pixel is the mean over its own extent, or over one old pixel if that is more."""
    centres = (2 * torch.arange(target, device=device)[:, None] + 1) * source  # an old pixel is 2 * target long
    edges, half = 2 * target * torch.arange(source + 1, device=device), max(source, target)
    shares = edges.clamp(centres - half, centres + half).diff().float()
    return shares / shares.sum(1, keepdim=True)


def paste_crops(images: Tensor, crops: Tensor, count: int, height: int, width: int, fill: int) -> Tensor:
    """`scene.paste_crops` in plain PyTorch. The op documents the arguments."""
    out = images.new_full((count, 3, height, width), fill)
    for image, canvas, left, top, columns, rows, x, y, wide, tall in crops.tolist():
        crop = images[image, :, top : top + rows, left : left + columns].float()
        crop = _shares(rows, tall, images.device) @ crop @ _shares(columns, wide, images.device).T
        out[canvas, :, y : y + tall, x : x + wide] = (crop + 0.5).byte()
    return out


def count_colours(images: Tensor, places: Tensor, bins: Tensor, parts: Tensor, length: int) -> Tensor:
    """`scene.count_colours` in plain PyTorch. The op documents the arguments."""
    image, rows, columns = places.long().tensor_split([1, 1 + ROWS], 1)
    samples = images[image[..., None], :, rows[..., None], columns[:, None]].flatten(1, 2)  # (N, samples, 3)
    red, green, blue = (samples.long() >> 2).unbind(2)
    index = bins[red << 12 | green << 6 | blue] + parts.long().clamp(min=0)
    counts = images.new_zeros((len(places), length), dtype=torch.float32)
    return counts.scatter_add_(1, index, (parts >= 0).float().expand(index.shape))


def compare_backgrounds(images: Tensor, backgrounds: list[Tensor], step: int, threshold: int) -> tuple[Tensor, Tensor]:
    """`scene.compare_backgrounds` in plain PyTorch. The op documents the arguments."""
    thumbnails = images[..., step // 2 :: step, step // 2 :: step].clone(memory_format=torch.contiguous_format)
    changed = (thumbnails.int() - torch.stack(backgrounds)).abs().amax(1) > threshold
    bits = torch.nn.functional.pad(changed.int(), (0, -changed.shape[2] % 8)).unflatten(2, (-1, 8))
    return thumbnails, (bits << torch.arange(7, -1, -1, device=images.device)).sum(3).byte()


def medians(samples: list[Tensor], count: int) -> Tensor:
    """`scene.medians` in plain PyTorch. The op documents the arguments."""
    return torch.stack(samples).unflatten(0, (-1, count)).kthvalue(count // 2 + 1, 1).values


def _colours(thumbnails: Tensor) -> Tensor:
    """(B, COLOURS + 1): coarse histograms of a quarter of the pixels, and how many of those are not grey."""
    pixels = thumbnails[..., ::2, ::2].long().flatten(2)
    tints = (pixels[:, ::2] - pixels[:, 1:2] + 40).clamp(0, 79) >> 4
    bins = ((pixels[:, 1] >> 6) * 5 + tints[:, 0]) * 5 + tints[:, 1]
    counts = bins.new_zeros((len(bins), COLOURS)).scatter_add_(1, bins, torch.ones_like(bins))
    return torch.column_stack([counts, (pixels.amax(1) - pixels.amin(1) > at.COLOURLESS).sum(1)])


def survey(images: Tensor, empties: list[Tensor], frames: Tensor, boxes: Tensor) -> tuple[Tensor, ...]:
    """`scene.survey` in plain PyTorch. The op documents the arguments."""
    ys, xs, spots = (torch.arange(side, device=images.device) for side in (HEIGHT, WIDTH, SPOTS))
    thumbnails = images[:, :, (2 * ys + 1) * images.shape[2] // (2 * HEIGHT)]
    thumbnails = thumbnails[..., (2 * xs + 1) * images.shape[3] // (2 * WIDTH)].contiguous()
    rate, unseen = frames.T[..., None, None, None]
    now = thumbnails.float()
    empty = torch.where(unseen > 0, now, torch.stack(empties))
    was, has = (own[:, :, ::4].round().sum((1, 2, 3), keepdim=True).clamp(min=1) for own in (empty, now))
    difference = now * (was / has) - empty
    changed = difference.abs().amax(1) > at.CHANGE  # (B, h, w)
    new_view = (unseen.flatten() > 0) | (changed.sum((1, 2)) > at.NEW_VIEW)

    image, left, top, right, bottom = boxes.long().T[..., None]
    inside = ((top <= ys) & (ys <= bottom))[..., None] & ((left <= xs) & (xs <= right))[:, None]  # (N, h, w)
    stirs = 100 * (changed[image[:, 0]] & inside).sum((1, 2)) > at.STIRRING * inside.sum((1, 2))
    rows = (top + (bottom - top) * (2 * spots + 1) // (2 * SPOTS)).clamp(0, HEIGHT - 1)
    columns = (left + (right - left) * (2 * spots + 1) // (2 * SPOTS)).clamp(0, WIDTH - 1)
    green = thumbnails[image[..., None], 1, rows[..., None], columns[:, None]].long().flatten(1)
    textured = SPOTS**2 * (green * green).sum(1) - green.sum(1) ** 2 > (at.FLAT * SPOTS**2) ** 2

    covers = torch.zeros_like(now[:, 0]).index_add_(0, image[:, 0], (inside & stirs[:, None, None]).float())
    empty = torch.where(new_view[:, None, None, None], now, empty + difference * rate * (covers[:, None] == 0))
    findings = torch.column_stack([_colours(thumbnails), new_view]).int()
    return thumbnails, empty, findings, torch.column_stack([stirs, textured]).byte()
