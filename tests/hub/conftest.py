"""Small models with random weights, and a Hub of our own on loopback."""

import functools
import hashlib
import http.server
import json
from types import SimpleNamespace

import pytest
import torch

from tests.engine.servers import _serving

LABELS = {0: "cart", 1: "Person", 2: "dog"}
COMMIT = "a" * 40


def _detector(family):
    import transformers as t

    labels = {"id2label": LABELS, "label2id": {name: number for number, name in LABELS.items()}, "num_queries": 20}
    layers = {"d_model": 32, "decoder_layers": 2, "decoder_ffn_dim": 32}
    stages = {"hidden_sizes": [16] * 4, "depths": [1] * 4, "embedding_size": 16}
    hybrid = {
        "encoder_hidden_dim": 32,
        "encoder_ffn_dim": 32,
        "decoder_in_channels": [32] * 3,
        "initializer_range": 0.1,
    }
    hybrid |= {"encoder_in_channels": [16] * 3, **layers, **labels}
    square = t.RTDetrImageProcessor(size={"height": 128, "width": 128})
    if family == "rt-detr":
        return t.RTDetrConfig(backbone_config=t.RTDetrResNetConfig(out_indices=[2, 3, 4], **stages), **hybrid), square
    if family == "d-fine":
        channels = {f"stage_{part}_channels": [16] * 4 for part in ("in", "mid", "out")}
        backbone = t.HGNetV2Config(
            stem_channels=[3, 16, 16], stage_num_blocks=[1] * 4, out_indices=[2, 3, 4], **channels, **stages
        )
        return t.DFineConfig(backbone_config=backbone, **hybrid), square
    if family == "rf-detr":
        backbone = t.RfDetrDinov2Config(
            hidden_size=32, num_hidden_layers=2, num_attention_heads=2, patch_size=16, image_size=128, num_windows=2,
            out_indices=[1, 2],
        )  # fmt: skip
        config = t.RfDetrConfig(backbone_config=backbone, group_detr=1, **layers, **labels)
        return config, t.RfDetrImageProcessor(size={"height": 128, "width": 128})
    backbone = t.ResNetConfig(out_indices=[4], **stages)
    config = t.DetrConfig(
        backbone_config=backbone, encoder_layers=1, encoder_ffn_dim=32, init_std=0.3, **layers, **labels
    )
    return config, t.DetrImageProcessor(size={"shortest_edge": 384, "longest_edge": 640})


@pytest.fixture(scope="session")
def saved(tmp_path_factory):
    """saved(family): the folder of a detector of that family, or of the backbone `dinov2`, `vit`, `clip` or `timm`."""
    t, timm = pytest.importorskip("transformers"), pytest.importorskip("timm")

    @functools.cache
    def save(family):
        folder = tmp_path_factory.mktemp(family)
        torch.manual_seed(0)
        small = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 32}
        if family == "timm":
            timm.models._hub.save_for_hf(timm.create_model("test_resnet"), folder, safe_serialization=True)
            return folder
        if family == "dinov2":
            model, processor = t.Dinov2Model(t.Dinov2Config(**small)), t.BitImageProcessor()
        elif family == "vit":  # a classifier, so without a pooler, that takes one size
            model, processor = t.ViTForImageClassification(t.ViTConfig(**small)), t.ViTImageProcessor()
        elif family == "clip":
            model, processor = t.CLIPModel(t.CLIPConfig(text_config=small, vision_config=small)), t.CLIPImageProcessor()
        else:
            config, processor = _detector(family)
            model = t.AutoModelForObjectDetection.from_config(config)
            for name, weights in model.named_parameters():  # or most would give the same boxes for any picture
                if "bbox_embed" in name or "class_embed" in name or "class_labels" in name:
                    torch.nn.init.normal_(weights, std=0.2)
            with torch.no_grad():  # batch norms that have seen nothing let the picture fade out
                for norm in (own for own in model.modules() if isinstance(own, torch.nn.BatchNorm2d)):
                    norm.momentum = 1.0
                model.train()(torch.rand(2, 3, 128, 128))
        model.save_pretrained(folder)
        processor.save_pretrained(folder)
        return folder

    return save


class _Hub(http.server.BaseHTTPRequestHandler):
    """The two calls that a download makes, with the Hub's own statuses and error codes."""

    def do_GET(self):
        self.server.requests.append((self.command, self.path))
        words = self.path.partition("?")[0].removeprefix("/api/models").strip("/").split("/")
        name, revision, file = "/".join(words[:2]), [*words, "", "main"][3] if words[2:] else "main", words[4:]
        folder = self.server.models.get(name)
        if not folder:
            return self._answer(401, code="RepoNotFound")
        if revision not in ("main", "v1", COMMIT):
            return self._answer(404, code="RevisionNotFound")
        if not file:
            siblings = [{"rfilename": path.name} for path in folder.iterdir()]
            return self._answer(200, json.dumps({"id": name, "sha": COMMIT, "siblings": siblings}).encode())
        if name.endswith("gated"):
            return self._answer(401, code="GatedRepo")
        return self._answer(200, (folder / file[0]).read_bytes())

    do_HEAD = do_GET

    def _answer(self, status, body=b"", code=None):
        self.send_response(status)
        headers = {"Content-Length": len(body), "ETag": f'"{hashlib.sha1(body).hexdigest()}"', "X-Repo-Commit": COMMIT}
        for key, value in (headers | ({"X-Error-Code": code} if code else {})).items():
            self.send_header(key, str(value))
        self.end_headers()
        self.wfile.write(body if self.command == "GET" else b"")

    def log_message(self, *_):
        pass


@pytest.fixture
def hub(monkeypatch, tmp_path):
    """It serves its `models`, which are folders by name, and lists its `requests`. `point(url)` moves the client."""
    client = pytest.importorskip("huggingface_hub")

    def point(url):
        monkeypatch.setenv("HF_ENDPOINT", url)
        monkeypatch.setattr(client.constants, "ENDPOINT", url)
        monkeypatch.setattr(
            client.constants, "HUGGINGFACE_CO_URL_TEMPLATE", url + "/{repo_id}/resolve/{revision}/{filename}"
        )
        monkeypatch.setattr(client.hf_api.api, "endpoint", url)

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("HF_HUB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(client.constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(client.constants, "HF_HUB_OFFLINE", False)
    served = SimpleNamespace(models={}, requests=[], point=point)
    with _serving(_Hub, models=served.models, requests=served.requests) as address:
        point(f"http://{address}")
        yield served


@pytest.fixture
def find():
    """find(detector, frames, **settings): what a search of each BGR frame gives, on the CPU."""
    from torchtrack import config, detectors
    from torchtrack.core.runtime.device import Device
    from torchtrack.detectors.base import View

    def search(name, frames, **settings):
        device = Device(torch.device("cpu"))
        detector = (
            detectors.create(name, config.load(detection=settings).detection, device) if isinstance(name, str) else name
        )
        images = torch.stack([torch.from_numpy(frame[..., ::-1].copy()).permute(2, 0, 1) for frame in frames])
        return detector(images, [View(frame.shape[:2], detector) for frame in frames], device)

    return search
