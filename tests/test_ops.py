"""The public ops, against OpenCV and enumeration."""

import doctest
import itertools
import math
from collections import Counter

import cv2
import numpy as np
import pytest
import torch

from tests.support import street
from torchtrack import InputError, ops

FRAMES = street()[0]
GREY = torch.from_numpy(np.stack([cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY) for frame in FRAMES[10:14]]))
CORNERS = torch.from_numpy(np.stack([cv2.goodFeaturesToTrack(g.numpy(), 30, 0.001, 5)[:, 0] for g in GREY[:2]]))
TIMES = torch.tensor([[0, 0, 1, 1, 2]]) + 10**9
CANDIDATES = torch.tensor([[[-1, 1, 9], [0, -1, -1], [0, 1, 1], [1, 0, 2], [3, 2, 0]]])
SCORES = torch.randn(1, 5, 3, generator=torch.Generator().manual_seed(0))
CALLS = {
    ops.hog: (GREY[:, None],),
    ops.lucas_kanade: (GREY[:2], GREY[2:], CORNERS),
    ops.sample_links: (TIMES, CANDIDATES, SCORES),
}


def test_hog_is_opencvs(opencv_hog):
    crops = np.stack([frame[40:168, 100:164] for frame in FRAMES[:2]])
    found = ops.hog(torch.from_numpy(crops).permute(0, 3, 1, 2).flip(1)).transpose(1, 2).flatten(1)
    np.testing.assert_allclose(found, [opencv_hog.compute(crop) for crop in crops], atol=2e-3)


def test_lucas_kanade_is_opencvs_for_each_pair_of_frames():
    found, residuals = ops.lucas_kanade(GREY[:2, None], GREY[2:, None], CORNERS, levels=3)
    for n in range(2):
        pair = GREY[n].numpy(), GREY[n + 2].numpy(), CORNERS[n].numpy()
        expected = cv2.calcOpticalFlowPyrLK(*pair, None, winSize=(15, 15), maxLevel=2)[0]
        assert np.nanmedian(abs(found[n].numpy() - expected)) < 0.02
    assert residuals.isfinite().float().mean() > 0.9
    assert ops.lucas_kanade(GREY[:2], GREY[2:], CORNERS * torch.nan)[0].isnan().all()


def test_links_are_drawn_from_their_posterior():
    allowed = [{}, {}, {0: 0, 1: 1}, {1: 0, 0: 1}, {3: 0, 2: 1, 0: 2}]  # each source, and its column
    exact = {
        links: math.exp(sum(SCORES[0, j, allowed[j][i]] for j, i in enumerate(links) if i >= 0))
        for links in itertools.product(*([-1, *own] for own in allowed))
        if len(set(links) - {-1}) == 5 - links.count(-1)
    }
    drawn = Counter(map(tuple, ops.sample_links(TIMES, CANDIDATES, SCORES, chains=4000)[0].tolist()))
    assert drawn.keys() <= exact.keys()
    assert sum(abs(drawn[links] / 4000 - mass / sum(exact.values())) for links, mass in exact.items()) < 0.09


@pytest.mark.parametrize("op", CALLS)
def test_examples_run_and_batches_may_be_empty(op):
    [example] = doctest.DocTestFinder().find(op)
    assert tuple(doctest.DocTestRunner().run(example)) == (0, len(example.examples))
    empty = op(*(argument[:0] for argument in CALLS[op]))
    assert len(empty[0] if isinstance(empty, tuple) else empty) == 0


@pytest.mark.slow
@pytest.mark.parametrize("op", CALLS)
def test_ops_compile_as_one_graph(op):
    compiled = torch.compile(op, fullgraph=True, backend="aot_eager")
    for count in (4, 1):  # another size recompiles with symbolic shapes
        arguments = [argument[:count, : None if count > 1 or op is ops.hog else -1] for argument in CALLS[op]]
        torch.testing.assert_close(compiled(*arguments), op(*arguments), equal_nan=True)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ops.hog(GREY[:, None].float()), "uint8"),
        (lambda: ops.hog(GREY[..., None]), "channels"),
        (lambda: ops.hog(GREY[:, None, :9]), "16x16"),
        (lambda: ops.lucas_kanade(GREY[:2], GREY[2:, 1:], CORNERS), "one shape"),
        (lambda: ops.lucas_kanade(GREY[:2], GREY[2:], CORNERS.numpy()), "ndarray"),
        (lambda: ops.lucas_kanade(GREY[:2], GREY[2:], CORNERS, window=21), "window"),
        (lambda: ops.sample_links(TIMES[0], CANDIDATES, SCORES), "times"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
