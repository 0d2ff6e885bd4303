"""The cameras of a run: the sources that it was given, and those that its config lists."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from ...config import Config, with_paths
from ...core.errors import InputError
from .names import file_name, source_names

_SHARED = {"device", "cameras", "link", "site", "metrics"}


def in_its_sequence(config: Config, source: Any) -> Config:
    """The settings with the calibration and the detections that lie in a sequence folder, if `source` is one."""
    if not isinstance(source, str | os.PathLike) or not os.path.exists(Path(source, "seqinfo.ini")):
        return config
    locate = Path(source).absolute().joinpath
    found = {name: with_paths(getattr(config, name), locate) for name in ("calibration", "detections")}
    return dataclasses.replace(config, **found)


def list_cameras(config: Config, sources: list[Any]) -> list[tuple[str, Any, Config]]:
    """The name, source and settings of each of `sources` and of each camera that `config` lists."""
    tables = [{"source": source} for source in sources] + [dict(table) for table in config.cameras]
    if any("source" not in table for table in tables):
        raise InputError("each of cameras needs a source")
    found = []
    taken = set()
    for table, default in zip(tables, source_names([table["source"] for table in tables]), strict=True):
        name = str(table.pop("name", default))
        source = table.pop("source")
        if file_name(name).casefold() in taken:
            raise InputError(f"two cameras have the name {name!r}")
        if shared := table.keys() & _SHARED:
            raise InputError(f"camera {name!r} cannot set {shared.pop()}, which all cameras share")
        taken.add(file_name(name).casefold())
        found.append((name, source, dataclasses.replace(config, cameras=()).updated(table)))
    return found
