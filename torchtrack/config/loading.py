"""Reads and writes config files."""

import dataclasses
import os
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.text import as_file_name, read_text
from .rewriting import spelt
from .schema import Config

VERSION = 1
_MODELS = ("embedder", "detector")
_PATHS = ("detections", "calibration", *_MODELS, "source")  # relative to the file that names them


def read_toml(path: Path, text: str | None = None) -> dict[str, Any]:
    """Read one of our TOML files, or `text` in its place, and check its version. A file without one is version 1."""
    try:
        values = tomllib.loads(read_text(path) if text is None else text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error
    if (version := values.pop("version", 1)) != VERSION:
        raise InputError(f"{path} has version {version!r}; this torchtrack reads version {VERSION}")
    return values


def with_paths(value: Any, locate: Callable[[str], Path], key: str = "") -> Any:
    """A setting in which each file that `locate` finds is named by that path.

    Files may be in a list, or be parts of a name, as in `hog+mine.json`, `torchvision:NAME:FILE` and `hf:FOLDER`.
    Where the setting's `key` names a model, a bare folder is no match: `hog` stays a name beside a folder called that.
    """
    if isinstance(value, list | tuple):
        return [with_paths(item, locate, key) for item in value]
    if not isinstance(value, str | os.PathLike) or (text := os.fspath(value)).isdigit() or "://" in text:
        return value
    text = as_file_name(text)
    if (os.path.isfile if key in _MODELS else os.path.exists)(locate(text)):
        return str(locate(text))
    if text.startswith("hf:") and text != "hf:" and os.path.isdir(folder := locate(text.removeprefix("hf:"))):
        return f"hf:{folder}"
    if "+" in text:
        return "+".join(
            with_paths(part, locate) if "hf:" in part else _with_files(part, locate) for part in text.split("+")
        )
    return _with_files(text, locate)


def _with_files(text: str, locate: Callable[[str], Path]) -> str:
    return ":".join(str(locate(part)) if part and os.path.isfile(locate(part)) else part for part in text.split(":"))


def load(file: str | os.PathLike[str] | Config | None = None, **options: Any) -> Config:
    """Start from the defaults, then apply the file, then `options`."""
    if file is None or isinstance(file, Config):
        return (file or Config()).updated(options)
    return with_file(Config(), Path(file), options.pop("preset", None)).updated(options)


def with_file(config: Config, path: Path, preset: str | None = None, text: str | None = None) -> Config:
    """Apply a file to `config`, or `text` as if it were in that file. A `preset` takes the place of the file's own."""
    values = read_toml(path, text)
    cameras = values.get("cameras")
    for table in [values, *(cameras if isinstance(cameras, list) else [])]:
        for key in _PATHS:
            if isinstance(table, dict) and key in table:
                table[key] = with_paths(table[key], lambda name: path.parent / name, key)
    if preset:
        values["preset"] = preset
    try:
        return config.updated(values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def dumps(config: Config, tables: tuple[str, ...], keys: tuple[str, ...] = ()) -> str:
    """Write top-level `keys`, and `tables` in full, so that the file means the same whatever later defaults are."""
    lines = [f"version = {VERSION}", *(f"{key} = {spelt(getattr(config, key))}" for key in keys)]
    for table in tables:
        values = dataclasses.asdict(getattr(config, table))
        lines += ["", f"[{table}]", *(f"{k} = {spelt(v)}" for k, v in values.items() if v is not None)]
    return "\n".join(lines) + "\n"
