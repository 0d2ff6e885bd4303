"""Published weights on real footage. They are downloaded from the Hub, once."""

import itertools

import numpy as np
import pytest
import torch

import torchtrack
from torchtrack import InputError
from torchtrack.analytics.evaluation import as_annotations, evaluate
from torchtrack.analytics.truth import read_truth
from torchtrack.appearance import embeddings
from torchtrack.config import InputSettings
from torchtrack.core.runtime.device import Device
from torchtrack.io.formats.annotations import read_annotations
from torchtrack.io.hub.fetching import fetch

DETR = "hf:facebook/detr-resnet-50"


def published(name):
    pytest.importorskip("transformers")
    try:
        return fetch(name, lambda _: None)
    except InputError as error:
        pytest.skip(str(error))


def test_detr_gives_the_boxes_of_transformers_pipeline(data, real_frames, find):
    from PIL import Image

    pipeline = pytest.importorskip("transformers").pipeline("object-detection", str(published(DETR)), device="cpu")
    frames = real_frames("TUD-Stadtmitte", 150)[::30] + real_frames("ETH-Sunnyday", 300)[::60]
    for frame, ours in zip(frames, find(DETR, frames), strict=True):
        theirs = pipeline(Image.fromarray(frame[..., ::-1]), threshold=0.1)
        assert [ours.vocabulary.names[number] for number in ours.classes] == [own["label"] for own in theirs]
        assert abs(ours.boxes - [list(own["box"].values()) for own in theirs]).max() < 1.01  # it cuts off fractions
        assert (ours.classes[ours.scores > 0.9] == 1).sum() >= 2


def test_detr_tracks_a_street_with_local_scans(data, caplog):
    published(DETR)
    folder = data / "sequences/TUD-Stadtmitte"
    assert evaluate(read_truth(folder), as_annotations(torchtrack.track(folder, detector=DETR)))["HOTA"] > 62
    assert "dropping" not in caplog.text


@pytest.mark.parametrize(
    ("name", "place"),
    [("hf:facebook/dinov2-small", "hf:facebook/dinov2-small"), ("timm:resnet18.a1_in1k", "hf:timm/resnet18.a1_in1k")],
)
def test_an_embedder_knows_people_again_a_second_later(data, real_frames, name, place):
    published(place)
    device, frames = Device(torch.device("cpu")), real_frames("TUD-Stadtmitte", 176)
    embedder = embeddings.create(name, InputSettings(), device)
    truth, seen = read_annotations(data / "sequences/TUD-Stadtmitte/gt/gt.txt"), []
    for n in range(0, len(frames), 25):
        image, rows = torch.from_numpy(frames[n][..., ::-1].copy()).permute(2, 0, 1)[None], truth.rows_of(n)
        vectors = embedder(image, np.zeros(len(truth.ids[rows]), int), truth.boxes[rows], device)
        seen.append((truth.ids[rows], torch.nn.functional.normalize(vectors).numpy()))
    right = [
        now[(later @ vector).argmax()] == identity
        for (before, earlier), (now, later) in itertools.pairwise(seen)
        for identity, vector in zip(before, earlier, strict=True)
        if identity in now
    ]
    assert len(right) > 30 and np.mean(right) > 0.5  # chance is about 0.15
