import cv2
import numpy as np
import pytest
import torch

from torchtrack_kernels import hog

# Two cameras; enlarged and reduced; hanging over each border; more than one Triton tile each way.
REGIONS = [1, 90, 70, -11, -5, 9, 3, 0, 23, 19, 3, 2, 2, 9]


def noise(*shape):
    return torch.randint(0, 256, shape, dtype=torch.uint8, generator=torch.Generator().manual_seed(0))


def weights():
    return torch.randn(3, 2, 36, generator=torch.Generator().manual_seed(1))


def test_scores_match_the_reference(backend, reference):
    # Either side of the CPU's vector length, which the slow interpreter need not see.
    wide = (
        []
        if backend.name == "interpreter"
        else [0, 61, 45, 0, 0, 15, 4, 1, 140, 99, 5, 60, 16, 7, 0, 300, 40, 0, 0, 35, 3]
    )
    args = (
        "hog",
        "hog_scores",
        noise(2, 1 if backend.name == "interpreter" else 3, 45, 61),
        REGIONS + wide,
        weights(),
        -0.5,
    )
    torch.testing.assert_close(backend(*args), reference(*args), atol=2e-4, rtol=0)


@pytest.mark.parametrize("shape", [(1, 1, 45, 61), (1, 3, 9, 7)])
def test_blocks_match_the_reference(backend, reference, shape):
    args = ("hog", "hog_blocks", noise(*shape), [0, 41, 33, -3, 1, 4, 1])
    torch.testing.assert_close(backend(*args), reference(*args), atol=2e-5, rtol=0)


def test_no_regions(any_backend):
    assert any_backend("hog", "hog_scores", noise(1, 3, 8, 8), [], weights(), 0.0).shape == (0,)
    assert any_backend("hog", "hog_blocks", noise(1, 3, 8, 8), []).shape == (0, 36)


def test_opcheck(opcheck):
    opcheck(torch.ops.torchtrack.hog_scores, noise(2, 3, 45, 61), REGIONS, weights(), 0.5)
    opcheck(torch.ops.torchtrack.hog_blocks, noise(2, 3, 45, 61), REGIONS)


def test_regions_that_would_read_out_of_bounds_are_refused():
    with pytest.raises(ValueError, match="missing image"):
        hog.hog_blocks(noise(1, 3, 45, 61), hog.table(REGIONS))
    with pytest.raises(ValueError, match="too small"):
        hog.hog_scores(noise(1, 3, 45, 61), hog.table([0, 61, 45, 0, 0, 1, 1]), weights(), 0.0)


@pytest.mark.parametrize("name", ["PETS09-S2L1", "TUD-Stadtmitte", "ADL-Rundle-6"])
@pytest.mark.parametrize("scale", [1, 0.613, 1.2])
def test_scores_match_opencv_on_real_frames(real_frames, opencv_hog, name, scale):
    [frame] = real_frames(name, 1)
    height, width = (round(side * scale) for side in frame.shape[:2])
    resized = cv2.resize(frame, (width, height), interpolation=cv2.INTER_LINEAR_EXACT)
    _, expected = opencv_hog.detect(resized, hitThreshold=-100, winStride=(8, 8))
    svm = torch.tensor(cv2.HOGDescriptor.getDefaultPeopleDetector())
    scores = hog.hog_scores(
        torch.from_numpy(frame[..., ::-1].copy()).permute(2, 0, 1)[None],
        hog.table([0, width, height, 0, 0, width // 8 - 1, height // 8 - 1]),
        svm[:-1].view(7, 15, 36).transpose(0, 1),
        float(svm[-1]),
    )
    assert np.abs(scores.numpy() - expected.ravel()).max() < 0.02
