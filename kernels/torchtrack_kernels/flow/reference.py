"""Pyramidal Lucas-Kanade in plain PyTorch, after Bouguet's formulation, which OpenCV follows."""

import torch
from torch import Tensor

from .layout import CONVERGED, ITERATIONS, MIN_EIGENVALUE, SEARCH, halved, level_offsets


def _halve(frames: Tensor, axis: int) -> Tensor:
    size = frames.shape[axis]
    period = max(2 * size - 2, 1)
    centre = torch.arange(0, size, 2, device=frames.device)
    taps = [(centre + offset) % period for offset in range(-2, 3)]
    a, b, c, d, e = (frames.index_select(axis, torch.minimum(tap, period - tap)) for tap in taps)
    return a + 4 * b + 6 * c + 4 * d + e


def build_pyramids(frames: Tensor, skip: int, levels: int) -> Tensor:
    """`flow.build_pyramids` in plain PyTorch. The op documents the arguments."""
    images = [frames]
    for _ in range(skip + levels - 1):
        images.append(((_halve(_halve(images[-1].int(), 1), 2) + 128) // 256).byte())
    packed = torch.cat([image.flatten(1) for image in images[skip:]], 1)
    return torch.nn.functional.pad(packed, (0, -packed.shape[1] % 8))


def build_pyramids_into(pyramids: Tensor, slots: Tensor, frames: list[Tensor], skip: int, levels: int) -> None:
    """`flow.build_pyramids_into` in plain PyTorch. The op documents the arguments."""
    pyramids.index_copy_(0, slots, build_pyramids(torch.cat(frames), skip, levels))


def find_corners(pyramids: Tensor, height: int, width: int, cells: Tensor) -> Tensor:
    """`flow.find_corners` in plain PyTorch. The op documents the arguments."""
    slot, level, x, y, step = cells.long()[..., None].unbind(1)
    rows, columns = (height - 1 >> level) + 1, (width - 1 >> level) + 1
    start = slot * pyramids.shape[1] + torch.tensor(level_offsets(height, width, 16), device=cells.device)[level]
    reach = step * (torch.arange(SEARCH + 4, device=cells.device) - SEARCH // 2 - 2)
    xs, ys = (x + reach).clamp(min=0).minimum(columns - 1), (y + reach).clamp(min=0).minimum(rows - 1)
    patch = pyramids.take((start + ys * columns)[:, :, None] + xs[:, None, :]).double()
    gx, gy = patch[:, 1:-1, 2:] - patch[:, 1:-1, :-2], patch[:, 2:, 1:-1] - patch[:, :-2, 1:-1]
    xx, xy, yy = (p.unfold(1, 3, 1).unfold(2, 3, 1).sum((3, 4)) for p in (gx * gx, gx * gy, gy * gy))
    best = (xx + yy - ((xx - yy) ** 2 + 4 * xy * xy).sqrt()).flatten(1).argmax(1, keepdim=True)
    return (torch.cat([xs.gather(1, best % SEARCH + 2), ys.gather(1, best // SEARCH + 2)], 1) << level).float()


def _patches(images: Tensor, slot: Tensor, centre: Tensor, side: int) -> Tensor:
    """Bilinear (N, side, side) patches; the border is replicated."""
    corner = centre.nan_to_num().clamp(-1e4, 1e5) - side // 2
    whole = corner.floor()
    fx, fy = (corner - whole)[:, :, None, None].unbind(1)
    grid = whole.long()[:, :, None] + torch.arange(side + 1, device=centre.device)
    x, y = grid[:, 0].clamp(0, images.shape[2] - 1), grid[:, 1].clamp(0, images.shape[1] - 1)
    pixels = images[slot[:, None, None], y[:, :, None], x[:, None, :]].float()
    pixels = torch.lerp(pixels[:, :, :-1], pixels[:, :, 1:], fx)
    return torch.lerp(pixels[:, :-1], pixels[:, 1:], fy)


def _refine(images: Tensor, a: Tensor, b: Tensor, point: Tensor, shift: Tensor, window: int) -> tuple[Tensor, Tensor]:
    """Gauss-Newton on one level. The residual is NaN where the patch has too little texture."""
    rimmed = _patches(images, a, point, window + 2)
    across, down = rimmed[:, :, 2:] - rimmed[:, :, :-2], rimmed[:, 2:] - rimmed[:, :-2]
    gx = (3 * (across[:, :-2] + across[:, 2:]) + 10 * across[:, 1:-1]) / 32  # Scharr
    gy = (3 * (down[:, :, :-2] + down[:, :, 2:]) + 10 * down[:, :, 1:-1]) / 32
    xx, xy, yy = (product.sum((1, 2)) for product in (gx * gx, gx * gy, gy * gy))
    textured = (xx + yy - ((xx - yy) ** 2 + 4 * xy * xy).sqrt()) / (2 * window**2) >= MIN_EIGENVALUE

    active = textured
    last = torch.zeros_like(shift)
    residual = torch.full_like(xx, torch.nan)
    for _ in range(ITERATIONS):
        error = _patches(images, b, point + shift, window) - rimmed[:, 1:-1, 1:-1]
        ex, ey = (error * gx).sum((1, 2)), (error * gy).sum((1, 2))
        step = torch.stack([xy * ey - yy * ex, xy * ex - xx * ey], 1) / (xx * yy - xy * xy)[:, None]
        bouncing = (step + last).square().sum(1) < CONVERGED**2
        shift = torch.where(active[:, None], shift + torch.where(bouncing[:, None], step / 2, step), shift)
        residual = torch.where(active, error.abs().mean((1, 2)), residual)
        active, last = active & ~bouncing & (step.square().sum(1) >= CONVERGED**2), step
    return shift, residual


def _step(
    levels: list[Tensor], a: Tensor, b: Tensor, point: Tensor, shift: Tensor, plan: Tensor, window: int
) -> tuple[Tensor, Tensor]:
    residual = torch.zeros_like(point[:, 0])
    for level in reversed(range(len(levels))):
        used = (plan[:, 3] <= level) & (level <= plan[:, 4])
        refined, error = _refine(levels[level], a, b, point / 2**level, shift / 2**level, window)
        shift, residual = torch.where(used[:, None], refined * 2**level, shift), torch.where(used, error, residual)
    return shift, residual


def track_points(
    pyramids: Tensor,
    height: int,
    width: int,
    points: Tensor,
    plan: Tensor,
    route: Tensor,
    rows: int,
    window: int,
    tolerance: float,
    gaps: Tensor | None = None,
) -> Tensor:
    """`flow.track_points` in plain PyTorch. The op documents the arguments."""
    out = points.new_full((rows, 3), torch.nan)
    if not rows:
        return out
    plan, route, gaps = plan.long(), route.long(), torch.ones_like(route) if gaps is None else gaps
    offsets = level_offsets(height, width, int(plan[:, 4].max()) + 1)
    levels = [
        pyramids[:, offsets[n] : offsets[n + 1]].unflatten(1, (halved(height, n), halved(width, n)))
        for n in range(len(offsets) - 1)
    ]
    point, guess = points[:, :2], points[:, 2:]
    for step in range(int(plan[:, 1].max())):
        going = (plan[:, 1] > step) & point.isfinite().all(1)
        plan, point, guess = plan[going], point[going], guess[going]
        a, b = route[plan[:, 0] + step], route[plan[:, 0] + step + 1]
        shift, residual = _step(levels, a, b, point, guess, plan, window)
        point = point + shift
        kept = residual.isfinite() & (point >= 0).all(1) & (point[:, 0] <= width - 1) & (point[:, 1] <= height - 1)
        if tolerance > 0:
            back, residual_back = _step(levels, b, a, point, -guess, plan, window)
            allowed = tolerance * gaps[plan[:, 0] + step] * 2.0 ** plan[:, 3]
            kept &= residual_back.isfinite() & ((shift + back).norm(dim=1) <= allowed)
        result = torch.where(kept[:, None], torch.cat([point, residual[:, None]], 1), torch.nan)
        out[plan[:, 2] + step] = result
        point, guess = result[:, :2], shift
    return out
