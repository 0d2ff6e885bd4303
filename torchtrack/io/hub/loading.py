"""Builds a published model from the installed transformers or timm, and gives it its weights.

Both libraries let a model's files name code to download, or a pickle to load. So neither loads weights itself:
each gets tensors that were read here, and transformers gets a config without those keys.
"""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...core.errors import InputError, first_line, optional
from .folders import CONFIG, Json, read_json, weight_files

_INSTALL = "transformers timm"  # the `hub` extra
_NAMING_CODE = ("auto_map", "attn_implementation", "experts_implementation", "transformers_weights")


def require(module: str, name: str) -> Any:
    """Import one of the extra's packages, for the model of this `name`."""
    return optional(module, name, _INSTALL)


def check_known(name: str, config: Json) -> None:
    """Refuse a model that the installed transformers cannot build by itself."""
    transformers, kind = require("transformers", name), config.get("model_type")
    if not isinstance(kind, str) or kind not in transformers.CONFIG_MAPPING:
        if "auto_map" in config:
            raise InputError(f"{name} needs its repository's own code, which is never run; export it to ONNX")
        if not kind:
            raise InputError(f"{name} is no model of transformers: its {CONFIG} has no model_type; choose one that is")
        raise InputError(
            f"{name} is a {kind} model, which transformers {transformers.__version__} does not know: "
            "pip install --upgrade transformers"
        )
    if config.get("quantization_config"):
        raise InputError(f"{name} is quantised, which needs kernels from elsewhere; choose the model it was made from")


def transformers_model(
    name: str, folder: Path, task: str, unused: Callable[[str], bool] = lambda _: False
) -> tuple[Any, Any, bool]:
    """The model, on the CPU in float32; its image processor; and whether it has all its weights.

    Args:
        name: as the user gave it.
        folder: with its files.
        task: transformers' table of the classes for a task, such as `MODEL_MAPPING`.
        unused: tells the weights that it can do without, by their names. Any other that it lacks is refused.
    """
    transformers = require("transformers", name)
    with _quiet(transformers), _refusing(name):
        values = _with_timm_backbone(_without_code(read_json(folder / CONFIG)))
        config = transformers.CONFIG_MAPPING[values["model_type"]].from_dict(values)
        model, report = getattr(transformers, task)[type(config)].from_pretrained(
            None,
            config=config,
            state_dict=_weights(folder),
            dtype=torch.float32,
            output_loading_info=True,
            ignore_mismatched_sizes=True,  # they are then in the report
        )
        processor = transformers.AutoImageProcessor.from_pretrained(
            folder, trust_remote_code=False, local_files_only=True
        )
    absent = sorted([*report["missing_keys"], *(key for key, *_ in report["mismatched_keys"])])
    if needed := [key for key in absent if not unused(key)]:
        raise InputError(
            f"{name} lacks {len(needed)} of the weights of a {type(model).__name__}, such as {needed[0]}; "
            "choose a model that was trained for this task"
        )
    return model.eval().requires_grad_(False), processor, not absent


def timm_model(name: str, folder: Path) -> Any:
    """The model without its classifier, on the CPU. Its `pretrained_cfg` is that of its folder."""
    timm, config = require("timm", name), read_json(folder / CONFIG)
    if not timm.is_model(str(config["architecture"])):
        raise InputError(
            f"{name} is a {config['architecture']} model, which timm {timm.__version__} does not know: "
            "pip install --upgrade timm"
        )
    with _refusing(name):
        model = timm.create_model(f"local-dir:{folder}", pretrained=False)
        model.load_state_dict(_weights(folder))
        model.reset_classifier(0)
    return model.eval().requires_grad_(False)


def _weights(folder: Path) -> dict[str, Tensor]:
    from safetensors.torch import load_file

    return {key: tensor for file in weight_files(folder) for key, tensor in load_file(folder / file).items()}


def _without_code(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return {key: _without_code(own) for key, own in value.items() if not key.lstrip("_").startswith(_NAMING_CODE)}


def _with_timm_backbone(config: Json) -> Json:
    """Of a backbone that transformers 4 saved in this way, transformers 5 would ask the Hub at every start."""
    if not (config.get("use_timm_backbone") and config.get("backbone_kwargs")) or config.get("backbone_config"):
        return config
    backbone = {"model_type": "timm_backbone", "backbone": config["backbone"], **config["backbone_kwargs"]}
    return config | {"backbone": None, "backbone_kwargs": {}, "backbone_config": backbone}


@contextlib.contextmanager
def _refusing(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except ImportError as error:
        raise InputError(f"{name} needs a package ({first_line(error)}): pip install {_INSTALL}") from error
    except Exception as error:
        raise InputError(f"cannot load {name} ({first_line(error)}); save or download it again") from error


@contextlib.contextmanager
def _quiet(transformers: Any) -> Iterator[None]:
    """Without its progress bar and its table of weights, since what matters in that is refused here."""
    logging = transformers.utils.logging
    level, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if bars:
            logging.enable_progress_bar()
