import cv2
import numpy as np
import torch

from tests.support import FPS, drive, scores, street
from torchtrack import Tracker
from torchtrack.detectors.blobs import mixture_step


def masks(frames):
    mixture = torch.zeros(1, 3, 5, *frames[0].shape[:2])
    for n, frame in enumerate(frames, 1):
        foreground, shadow = mixture_step(
            mixture, torch.from_numpy(frame).permute(2, 0, 1)[None].float(), torch.tensor([1 / n])
        )
        yield foreground[0].numpy(), shadow[0].numpy()


def test_masks_agree_with_opencvs_mixture(real_frames):
    frames = [cv2.resize(frame, (256, 192), interpolation=cv2.INTER_AREA) for frame in real_frames("PETS09-S2L1", 120)]
    oracle = cv2.createBackgroundSubtractorMOG2()
    theirs = np.array([oracle.apply(frame) == 255 for frame in frames][60:])
    ours = np.array([foreground for foreground, _ in masks(frames)][60:])
    assert (ours == theirs).mean() > 0.99 and (ours & theirs).sum() / (ours | theirs).sum() > 0.65


def test_shadows_and_flicker_are_not_foreground():
    frames = [np.full((4, 4, 3), (60, 120, 180), np.uint8) for _ in range(60)]
    for frame in frames[::2]:
        frame[0] = (250, 20, 20)
    frames[-1][1], frames[-1][2] = (45, 90, 135), (120, 120, 60)
    foreground, shadow = list(masks(frames))[-1]
    assert foreground[:, 0].tolist() == [False, False, True, False] and shadow[:, 0].tolist() == [
        False,
        True,
        False,
        False,
    ]


def test_blobs_are_tracked():
    frames, truth = street((270, 480), 10.0, 3)
    results = drive(Tracker(FPS, tracker="mht", detector="background"), frames, [None] * len(frames))
    assert scores(results, truth)["MOTA"] > 60
