"""The backgrounds of a batch of cameras."""

import contextlib

import numpy as np
import pytest
import torch

from tests.engine.stand_in import installed
from tests.support import Recorder
from torchtrack.core.runtime.device import Device
from torchtrack.scene.foreground import Background, Foreground


@pytest.mark.parametrize("where", ["cpu", "meta"])
def test_each_background_is_the_median_of_its_own_samples(monkeypatch, where):
    """Camera n joins on step n, so a batch holds backgrounds of several ages."""
    frames = np.random.default_rng(0).integers(0, 256, (20, 3, 3, 6, 8), np.uint8)
    with installed(monkeypatch) if where == "meta" else contextlib.nullcontext():
        device, backgrounds = Device(torch.device(where)), [Background() for _ in range(3)]
        for step, batch in enumerate(frames):
            present = backgrounds[: step + 1]
            Foreground(device.upload(batch[: len(present)]), 1, present, [2.0 * step] * len(present), device)
            for n, own in enumerate(present):
                samples = np.sort(frames[n : step + 1, n][-15:], 0)
                assert np.array_equal(device.download(own.image), samples[len(samples) // 2])


def test_more_cameras_take_no_more_ops():
    def count(cameras):
        backgrounds, images = [Background() for _ in range(cameras)], torch.zeros(cameras, 3, 6, 8, dtype=torch.uint8)
        with Recorder() as recorder:
            for step in range(4):
                Foreground(images, 1, backgrounds, [step] * cameras, Device(images.device))
        return recorder.calls

    assert count(1) == count(5)
