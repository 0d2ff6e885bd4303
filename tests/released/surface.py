"""Lists the public surface of whichever torchtrack is imported: `python surface.py > RELEASE/surface.json`."""

import dataclasses
import inspect
import json

import torch
import typer.main

import torchtrack
from torchtrack.cli import app
from torchtrack.config import Config
from torchtrack.engine import metrics

OPS = (
    "hog_blocks",
    "hog_scores",
    "build_pyramids",
    "find_corners",
    "track_points",
    "score_links",
    "sample",
    "build_pyramids_into",
)


def arguments(function):
    """Each argument as `name`, or as `name=default`. Those that can be given by position come first."""
    return [
        f"{p.name}{'' if p.default is p.empty else f'={p.default!r}'}"
        for p in inspect.signature(function).parameters.values()
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def calls():
    found = {f"ops.{name}": arguments(getattr(torchtrack.ops, name)) for name in torchtrack.ops.__all__}
    for name in set(torchtrack.__all__) - {"InputError"}:
        found[name] = arguments(value := getattr(torchtrack, name))
        for method, function in inspect.getmembers(value, inspect.isfunction):
            if not method.startswith("_"):
                found[f"{name}.{method}"] = arguments(function)
    return found


def keys(table, prefix=""):
    for field in dataclasses.fields(table):
        value = getattr(table, field.name)
        yield from keys(value, f"{field.name}.") if dataclasses.is_dataclass(value) else [prefix + field.name]


def metric_names():
    return [family.name for family in metrics._Collector(dict).collect()]


def surface():
    commands = typer.main.get_command(app).commands
    return {
        "calls": calls(),
        "commands": {name: [flag for p in command.params for flag in p.opts] for name, command in commands.items()},
        "keys": list(keys(Config())),
        "metrics": metric_names(),
        "ops": [name for name in OPS if hasattr(torch.ops.torchtrack, name)],
    }


if __name__ == "__main__":
    print(json.dumps(surface(), sort_keys=True))
