"""Downloading from a Hub on loopback, and all that is refused."""

import json
import shutil
import socket
import subprocess
import sys

import pytest
import torch

from tests.support import street
from torchtrack import InputError, Tracker

FRAMES = street()[0][:1]


def refusal(name):
    with pytest.raises(InputError) as raised:
        Tracker(detector=name)
    assert "\n" not in str(raised.value)
    return str(raised.value)


def edited(folder, tmp_path, file="config.json", **values):
    copy = shutil.copytree(folder, tmp_path / "edited", dirs_exist_ok=True)
    (copy / file).write_text(json.dumps(json.loads((copy / file).read_text()) | values))
    return copy


@pytest.mark.parametrize("revision", ["", "@v1", "@" + "a" * 40])
def test_a_model_is_downloaded_once_and_then_needs_no_network(saved, hub, find, tmp_path, revision):
    hub.models["makers/detr"] = folder = edited(saved("detr"), tmp_path)
    for name in ("pytorch_model.bin", "modeling.py"):
        (folder / name).write_text("unwanted")
    [first] = find(f"hf:makers/detr{revision}", FRAMES)
    fetched = sorted(path.rpartition("/")[2] for verb, path in hub.requests if verb == "GET" and "resolve" in path)
    assert fetched == ["config.json", "model.safetensors", "preprocessor_config.json"]
    hub.requests.clear()
    assert find(f"hf:makers/detr{revision}", FRAMES)[0].boxes.tolist() == first.boxes.tolist() and not hub.requests


def test_shards_are_downloaded_and_a_download_that_broke_off_is_finished(saved, hub, find, tmp_path):
    import transformers

    hub.models["makers/detr"] = folder = edited(saved("detr"), tmp_path)
    (folder / "model.safetensors").unlink()
    transformers.AutoModelForObjectDetection.from_pretrained(saved("detr")).save_pretrained(
        folder, max_shard_size="100KB"
    )
    expected = find(f"hf:{saved('detr')}", FRAMES)[0].boxes.tolist()
    assert find("hf:makers/detr", FRAMES)[0].boxes.tolist() == expected
    next((tmp_path / "cache").glob("*/snapshots/*/model-00002*")).unlink()
    assert find("hf:makers/detr", FRAMES)[0].boxes.tolist() == expected


@pytest.mark.parametrize(
    ("name", "fix"),
    [
        ("makers/unknown", "check the name"),
        ("makers/gated", "accept its terms"),
        ("makers/detr@v9", "no revision 'v9'"),
        ("makers/backbone", "Dinov2Model model, which is no object detector"),
        ("makers/timm", "give an image backbone to --embedder"),
        ("makers/pickled", "no weights in safetensors"),
        ("makers/empty", "has no config.json"),
        ("./absent", "neither a folder nor"),
        ("makers/a--b", "neither a folder nor"),
        ("", "neither a folder nor"),
    ],
)
def test_each_refusal_is_one_line_with_the_fix_and_downloads_no_weights(saved, hub, tmp_path, name, fix):
    pickled = edited(saved("detr"), tmp_path)
    (pickled / "model.safetensors").rename(pickled / "pytorch_model.bin")
    (tmp_path / "empty").mkdir()
    folders = {"gated": saved("detr"), "detr": saved("detr"), "backbone": saved("dinov2"), "timm": saved("timm")}
    folders |= {"pickled": pickled, "empty": tmp_path / "empty"}
    hub.models.update({f"makers/{key}": folder for key, folder in folders.items()})
    assert fix in refusal(f"hf:{name}")
    assert not [path for _, path in hub.requests if path.endswith((".safetensors", ".bin"))]


def test_without_a_network_it_says_so(saved, hub, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        hub.point(f"http://127.0.0.1:{deaf.getsockname()[1]}")
        assert "cannot be reached" in refusal("hf:makers/detr")
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    assert "HF_HUB_OFFLINE is set" in refusal("hf:makers/detr")


@pytest.mark.parametrize("options", [{"detector": "hf:a/b"}, {"embedder": "hf:a/b"}, {"embedder": "timm:resnet18"}])
def test_without_the_extra_it_says_what_to_install(monkeypatch, options):
    for package in ("transformers", "timm", "huggingface_hub"):
        monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(InputError, match="pip install transformers timm"):
        Tracker(**options)


def test_a_run_that_names_no_such_model_imports_none_of_the_extra():
    code = (
        "import sys, torchtrack, torchtrack.cli, torchtrack.detectors.onnx; torchtrack.Tracker(detector='hog');"
        "print(*{'transformers', 'timm', 'huggingface_hub'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b""


def test_nothing_that_a_config_names_is_run_fetched_or_unpickled(saved, hub, find, tmp_path, monkeypatch):
    own = {"AutoConfig": "own.Own", "AutoModelForObjectDetection": "own.Own", "AutoImageProcessor": "own.Own"}
    kernels = dict.fromkeys(["attn_implementation", "_attn_implementation_internal"], "kernels-community/flash-attn2")
    backbone = json.loads((saved("detr") / "config.json").read_text())["backbone_config"] | kernels
    folder = edited(
        saved("detr"),
        tmp_path,
        auto_map=own,
        transformers_weights="adapter_model.bin",
        backbone_config=backbone,
        **kernels,
    )
    processor = folder / "preprocessor_config.json"
    processor.write_text(json.dumps(json.loads(processor.read_text()) | {"auto_map": own}))
    (folder / "own.py").write_text("raise SystemExit('the repository ran')")
    (folder / "adapter_model.bin").write_text("a pickle")
    monkeypatch.setattr(torch, "load", None)
    assert find(f"hf:{folder}", FRAMES)[0].boxes.tolist() == find(f"hf:{saved('detr')}", FRAMES)[0].boxes.tolist()
    assert not hub.requests


def test_a_timm_backbone_as_transformers_4_saved_it_needs_no_network(saved, hub, find, tmp_path):
    import transformers

    backbone = transformers.TimmBackboneConfig(backbone="test_resnet", out_indices=[1, 2, 3, 4])
    config = transformers.AutoConfig.from_pretrained(saved("detr"))
    config.backbone_config, folder = backbone, shutil.copytree(saved("detr"), tmp_path / "new")
    torch.manual_seed(0)  # some random weights find nobody
    transformers.DetrForObjectDetection(config).save_pretrained(folder)
    old = {"backbone": "test_resnet", "backbone_kwargs": {"in_chans": 3, "out_indices": [1, 2, 3, 4]}}
    old = edited(folder, tmp_path, backbone_config=None, use_timm_backbone=True, use_pretrained_backbone=True, **old)
    assert find(f"hf:{old}", FRAMES)[0].scores.tolist() == find(f"hf:{folder}", FRAMES)[0].scores.tolist() != []
    assert not hub.requests


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"model_type": "own", "auto_map": {"AutoConfig": "own.Own"}}, "own code, which is never run"),
        ({"model_type": "next_detr"}, "pip install --upgrade transformers"),
        ({"model_type": None}, "has no model_type"),
        ({"quantization_config": {"quant_method": "fp8"}}, "quantised"),
        ({"decoder_layers": 3}, "lacks 26 of the weights"),
        ({"num_queries": 7}, "lacks 1 of the weights"),
        ({"d_model": "wide"}, "cannot load"),
    ],
)
def test_a_config_that_cannot_be_honoured_is_refused(saved, hub, tmp_path, values, cause):
    assert cause in refusal(f"hf:{edited(saved('detr'), tmp_path, **values)}")


@pytest.mark.parametrize(
    ("file", "content", "cause"),
    [
        ("config.json", "{", "not valid JSON"),
        ("config.json", "[]", "not a JSON object"),
        ("model.safetensors", "cut short", "save or download it again"),
        ("preprocessor_config.json", None, "save its image processor"),
        ("model.safetensors.index.json", '{"weight_map": {"a": "../a.bin"}}', "must list safetensors files"),
    ],
)
def test_a_damaged_folder_is_refused(saved, hub, tmp_path, file, content, cause):
    folder = edited(saved("detr"), tmp_path)
    (folder / file.removesuffix(".index.json")).unlink()
    if content:
        (folder / file).write_text(content)
    assert cause in refusal(f"hf:{folder}")
