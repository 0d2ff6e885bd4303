"""The image backbones of transformers and timm, as networks that turn crops into vectors."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.errors import InputError, first_line, unknown
from ..core.runtime.device import Device
from ..core.runtime.precision import Precision
from ..geometry.boxes import Size
from ..io.frames.preprocessing import Preprocessing
from ..io.hub import loading
from ..io.hub.fetching import PREFIX, fetch
from ..io.hub.folders import CONFIG, Json, is_timm, read_json
from ..io.synthetic.street import line_up

_MOST = 256  # crops in one run
Network = Callable[[Tensor], Tensor]


class Backbone(NamedTuple):
    """`network` turns (N, 3, *size) crops that `preprocess` has prepared into (N, E) vectors."""

    network: Network
    size: Size
    preprocess: Preprocessing


def load(name: str, upright: Size, device: Device) -> Backbone:
    """`hf:...` or `timm:NAME`. It gets crops of about the size `upright` if it takes those, and else of its own."""
    loading.require("huggingface_hub", name)
    folder = fetch(name if name.startswith(PREFIX) else _on_the_hub(name), functools.partial(_check_task, name))
    build = _of_timm if is_timm(read_json(folder / CONFIG)) else _of_transformers
    (model, own, preprocess), patch = build(name, folder, device)
    precision = Precision(name, device.torch)

    def network(crops: Tensor) -> Tensor:
        return torch.cat([precision.run(functools.partial(model, some)).float() for some in crops.split(_MOST)])

    for size in ((upright[0] // patch * patch, upright[1] // patch * patch), own):
        try:  # overflow is looked for here alone, since asking for vectors must not make the host wait
            figures = preprocess(device.upload(line_up(size, 0)[0]))[None]
            device.download(precision.run_checked(functools.partial(model, figures), lambda vectors: [vectors]))
        except Exception as error:
            cause = error
        else:
            return Backbone(network, size, preprocess)
    raise InputError(f"{name} gives no vector for an image ({first_line(cause)}); choose an image backbone") from cause


def _on_the_hub(name: str) -> str:
    timm, model = loading.require("timm", name), name.removeprefix("timm:")
    try:
        config = timm.get_pretrained_cfg(model)
    except RuntimeError:  # an unknown tag
        config = None
    if not (config and config.hf_hub_id):
        raise unknown("timm model", model, timm.list_pretrained(), "timm.list_pretrained() gives the names")
    return PREFIX + config.hf_hub_id


def _check_task(name: str, config: Json) -> None:
    if is_timm(config):
        return
    loading.check_known(name, config)
    transformers = loading.require("transformers", name)
    kind = transformers.CONFIG_MAPPING[config["model_type"]]
    sees = kind in transformers.MODEL_MAPPING and kind in transformers.IMAGE_PROCESSOR_MAPPING
    if not sees or kind in transformers.MODEL_FOR_OBJECT_DETECTION_MAPPING:
        raise InputError(
            f"{name} is a {config['model_type']} model, which is no image backbone; "
            "choose one of the Hub's task image-feature-extraction"
        )


def _of_timm(name: str, folder: Path, device: Device) -> tuple[Backbone, int]:
    """With the side of its patches, or 1. Those of timm's models that have patches take their own size alone."""
    model = loading.timm_model(name, folder).to(device.torch)
    config = model.pretrained_cfg
    return Backbone(model, tuple(config["input_size"][1:]), Preprocessing.published(config["mean"], config["std"])), 1


def _of_transformers(name: str, folder: Path, device: Device) -> tuple[Backbone, int]:
    """With the side of its patches, or 1. A classifier's weights may lack the pooler of its backbone."""
    model, processor, pools = loading.transformers_model(name, folder, "MODEL_MAPPING", lambda key: "pooler" in key)
    model = getattr(model, "vision_model", model).to(device.torch)  # of one that also reads text, as CLIP does

    def network(crops: Tensor) -> Tensor:
        outputs = model(pixel_values=crops)
        if pools and outputs.get("pooler_output") is not None:
            return outputs.pooler_output.flatten(1)
        states = outputs.last_hidden_state  # (N, tokens, E) or (N, E, H, W)
        return states.mean(1) if states.ndim == 3 else states.flatten(2).mean(2)

    blank = processor(images=[torch.zeros((3, 64, 64), dtype=torch.uint8)], return_tensors="pt")["pixel_values"]
    mean, std = (processor.image_mean, processor.image_std) if processor.do_normalize else (0.0, 1.0)
    preprocess = Preprocessing.published(mean, std, processor.rescale_factor if processor.do_rescale else 1.0)
    patch = getattr(model.config, "patch_size", 1)
    return Backbone(network, tuple(blank.shape[-2:]), preprocess), patch if isinstance(patch, int) else 1
