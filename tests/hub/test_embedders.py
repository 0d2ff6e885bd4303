"""Backbones with small random weights, against their own libraries."""

import cv2
import numpy as np
import pytest
import torch

from tests.support import street
from torchtrack import InputError
from torchtrack.appearance import embeddings
from torchtrack.config import InputSettings
from torchtrack.core.runtime.device import Device

CPU = Device(torch.device("cpu"))


def embed(name, image, **settings):
    """The vector of a whole RGB image, and the size at which the network saw it."""
    embedder = embeddings.create(name, InputSettings(**settings), CPU)
    whole = np.array([[0.0, 0, image.shape[1], image.shape[0]]])
    return embedder(torch.from_numpy(image).permute(2, 0, 1)[None], np.zeros(1, int), whole, CPU), embedder.args[1]


def picture(size):
    return cv2.resize(street()[0][0], size[::-1])


@pytest.mark.parametrize(("family", "size"), [("dinov2", (252, 126)), ("vit", (224, 224)), ("clip", (224, 224))])
def test_transformers_backbones_get_whole_crops_normalised_as_their_processors_would(saved, family, size):
    import transformers

    ours, seen = embed(f"hf:{saved(family)}", picture(size))
    processor = transformers.AutoImageProcessor.from_pretrained(saved(family), do_resize=False, do_center_crop=False)
    model = transformers.AutoModel.from_pretrained(saved(family))
    outputs = getattr(model, "vision_model", model)(**processor(images=picture(size), return_tensors="pt"))
    theirs = outputs.last_hidden_state.mean(1) if family == "vit" else outputs.pooler_output  # its pooler is untrained
    assert seen == size
    torch.testing.assert_close(ours, theirs, atol=1e-3, rtol=0)


def test_timm_by_name_agrees_with_timm_and_settings_win(saved, hub):
    import timm

    hub.models["timm/test_resnet.r160_in1k"], image = saved("timm"), picture((256, 128))
    model = timm.create_model("test_resnet", checkpoint_path=saved("timm") / "model.safetensors").eval()
    model.reset_classifier(0)
    mean, std = (np.float32(model.pretrained_cfg[key]) for key in ("mean", "std"))
    for settings, values in (({}, (image / 255 - mean) / std), ({"normalisation": "unit"}, image / 255)):
        theirs = model(torch.from_numpy(values).float().permute(2, 0, 1)[None])
        torch.testing.assert_close(embed("timm:test_resnet", image, **settings)[0], theirs, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("timm:resnet18.a1_in1", "did you mean 'resnet18.a1_in1k'"),
        ("timm:", "list_pretrained"),
        ("hf:{}", "no image backbone"),
    ],
)
def test_what_is_no_backbone_is_refused(saved, hub, name, cause):
    with pytest.raises(InputError, match=cause):
        embed(name.format(saved("detr")), picture((8, 8)))
