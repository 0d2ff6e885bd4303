"""Saved states: what a camera or a counter knows, as tensors and plain values. docs/state.md gives the schema."""

import json
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch

from ..errors import InputError
from ..runtime.sending import StateDict
from . import version_2, version_3, version_4, version_5
from .fields import Fields, Maybe, OnDevice, Saved, SavedArray, pack, saved

VERSION = 6
Setting = tuple[str, str, bool]  # its name, its value as JSON, and whether the user chose that value


class OtherSettings(InputError):
    """A state is whole, but is for other settings."""


def save(kind: str, value: Any, settings: Sequence[Setting]) -> dict[str, Any]:
    """The state of `value`, which has these `settings`."""
    contents = pack({"settings": list(settings), "state": value})
    return StateDict(format=_format(kind), version=VERSION, checksum=_checksum(contents), **contents)


def load(kind: str, state: Any, make: Callable[[list[Setting]], Any], device: torch.device | None = None) -> Any:
    """What `save` was given. `make` checks the state's settings, and returns a new value for it to fill in."""
    try:
        if not isinstance(state, Mapping):
            raise InputError(f"this is not the state of a {kind}")
        stored = state
        if state.get("version") == 1:
            from . import version_1

            state = version_1.migrated(state) | {"checksum": 0}
        for version, migrations in enumerate((version_2, version_3, version_4, version_5), 2):
            if state.get("version") == version:
                state = migrations.migrated(state)
        fields = Fields(state, "", device)
        if fields.take("format", "") != _format(kind):
            raise InputError(f"this is not the state of a {kind}")
        if (version := fields.take("version", 0)) != VERSION:
            raise InputError(f"the state has version {version}; this torchtrack reads versions 1 to {VERSION}")
        value = fields.take("state", make(fields.take("settings", [("", "", False)])))
        # Rows refer to one another by number, and compiled code trusts those numbers.
        checksum = fields.take("checksum", 0)
        if stored["version"] != 1 and checksum != _checksum({key: stored[key] for key in ("settings", "state")}):
            raise InputError("the state is damaged: its values do not match its checksum")
        fields.finish()
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the state is damaged: {error!r:.200}") from error
    return value


def _format(kind: str) -> str:
    return f"torchtrack-{kind}".replace(" ", "-")


def _checksum(contents: Mapping[str, Any]) -> int:
    def digest(tensor: torch.Tensor) -> list[int]:
        return [*tensor.shape, zlib.crc32(tensor.numpy(force=True).tobytes())]

    return zlib.crc32(json.dumps(contents, default=digest, sort_keys=True).encode())
