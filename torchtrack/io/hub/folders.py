"""A model's folder: its config, its processor's config and its weights."""

import json
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ...core.text import read_text

CONFIG = "config.json"
PROCESSORS = ("preprocessor_config.json", "processor_config.json")  # the second holds an image processor among others
WEIGHTS, SHARDS = "model.safetensors", "model.safetensors.index.json"
Json = dict[str, Any]


def read_json(path: Path) -> Json:
    """A file that holds one JSON object."""
    try:
        values = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from error
    if not isinstance(values, dict):
        raise InputError(f"{path} is not a JSON object")
    return values


def is_timm(config: Json) -> bool:
    """Whether a config is timm's, and not transformers'."""
    return "pretrained_cfg" in config and "architecture" in config


def class_names(config: Json, where: object) -> dict[int, str]:
    """A transformers model's classes by number. It has none if all are placeholders, such as `LABEL_0`."""
    labels = config.get("id2label") or {}
    if not isinstance(labels, dict) or not all(str(number).isdecimal() for number in labels):
        raise InputError(f"cannot read id2label in {where}: {labels!r:.60}; set detection.names")
    names = {int(number): str(name) for number, name in labels.items()}
    return {} if all(name == f"LABEL_{number}" for number, name in names.items()) else names


def weight_files(folder: Path) -> list[str]:
    """The names of the files that should hold the weights."""
    if (folder / WEIGHTS).is_file() or not (folder / SHARDS).is_file():
        return [WEIGHTS]
    shards = read_json(folder / SHARDS).get("weight_map")
    names = sorted(set(map(str, shards.values()))) if isinstance(shards, dict) else []
    if not names or any(Path(name).name != name or not name.endswith(".safetensors") for name in names):
        raise InputError(f"{folder / SHARDS} must list safetensors files in its own folder")
    return names


def lack(folder: Path, files: set[str] | None = None) -> str | None:
    """What a model lacks, with the fix. `files` are those that it has, if they are not all in `folder` yet."""
    files = {path.name for path in folder.iterdir() if path.is_file()} if files is None else files
    if CONFIG not in files:
        return f"has no {CONFIG}; name a model that transformers or timm has saved"
    if not files.issuperset(weight_files(folder)):
        return (
            "has no weights in safetensors, or not all of them, and other formats can run code; "
            "name a revision that has them, or save it again with save_pretrained"
        )
    if not files.intersection(PROCESSORS) and not is_timm(read_json(folder / CONFIG)):
        return f"has no {PROCESSORS[0]}; save its image processor beside it with save_pretrained"
    return None
