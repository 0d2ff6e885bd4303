"""Sparse optical flow."""

import torch
from torch import Tensor

from torchtrack_kernels.flow import build_pyramids, track_points
from torchtrack_kernels.flow.layout import MAX_WINDOW, PLACE, RESIDUAL

from ._checks import check, check_tensor


def lucas_kanade(
    previous: Tensor, current: Tensor, points: Tensor, *, window: int = 15, levels: int = 4, tolerance: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Follow points from one frame to the next by pyramidal Lucas-Kanade, as `cv2.calcOpticalFlowPyrLK` does.

    Args:
        previous: (B, H, W) or (B, 1, H, W) uint8 grey frames.
        current: the frames that follow them, of the same shape.
        points: (B, N, 2) x and y in `previous`, in pixels. NaN pads a frame that has fewer.
        window: the odd side of a point's patch, from 3 to 15 pixels.
        levels: of the pyramid, from 1 to 8. OpenCV's `maxLevel` is one less.
        tolerance: if positive, each point is followed back too, and must return within this many pixels.

    Returns:
        (B, N, 2) float32 points in `current`, and (B, N) mean absolute differences of their patches, in grey levels.
        Both are NaN for a point that has too little texture, leaves the frame or does not return.

    Example:
        >>> frames = torch.zeros(2, 1, 64, 64, dtype=torch.uint8)
        >>> frames[0, 0, 20:40, 20:40] = frames[1, 0, 21:41, 23:43] = 255
        >>> moved, _ = lucas_kanade(frames[0], frames[1], torch.tensor([[[20.0, 20.0]]]))
        >>> moved.round().tolist()
        [[[23.0, 21.0]]]
    """
    previous, current = (x.squeeze(1) if torch.is_tensor(x) and x.dim() == 4 else x for x in (previous, current))
    check_tensor("previous", previous, "B, H, W", floating=False)
    check_tensor("current", current, "B, H, W", floating=False, like=previous)
    check_tensor("points", points, "B, N, 2", floating=True, like=previous)
    count, height, width = previous.shape
    check(current.shape == previous.shape and height > 1 and width > 1, "previous and current must have one shape")
    check(points.shape[0] == count and points.shape[2] == 2, "points must be (B, N, 2), with a row for each frame")
    check(window % 2 == 1 and 3 <= window <= MAX_WINDOW, f"window must be odd, from 3 to {MAX_WINDOW}")
    check(1 <= levels <= 8, "levels must be from 1 to 8")

    pyramids = torch.cat([build_pyramids(frames, 0, levels) for frames in (previous, current)])
    starts = torch.nn.functional.pad(points.detach().float().flatten(0, 1), (0, 2))  # each is guessed not to move
    route = torch.arange(2 * count, dtype=torch.int32, device=points.device).view(2, count).T.flatten()
    rows = torch.arange(starts.shape[0], dtype=torch.int32, device=points.device)
    zeros = torch.zeros_like(rows)
    plan = torch.stack([rows // max(points.shape[1], 1) * 2, zeros + 1, rows, zeros, zeros + levels - 1], 1)
    tracked = track_points(pyramids, (height, width), starts, plan, route, starts.shape[0], window, float(tolerance))
    tracked = tracked.view(count, points.shape[1], 3)
    return tracked[..., PLACE], tracked[..., RESIDUAL]
