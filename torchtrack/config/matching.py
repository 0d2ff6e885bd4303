"""Which settings a saved state must share with the run that loads it: those that the user chose, then or now."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import Any

from ..core.state import OtherSettings, Setting
from .schema import Config

# These give a state's arrays their shapes. If the default of one has changed, the state's value is kept.
_SHAPING = ("tracker", "flow.enabled", "flow.seconds", "flow.columns", "flow.rows", "mht.depth", "occlusion.similarity")


def _texts(config: Config, keys: Sequence[str]) -> dict[str, str]:
    texts: dict[str, str] = {}
    for key in keys:
        value = getattr(config, key)
        table = {f"{key}.{name}": own for name, own in vars(value).items()} if dataclasses.is_dataclass(value) else None
        texts |= {name: json.dumps(own, default=vars) for name, own in (table or {key: value}).items()}
    return texts


def described(
    config: Config, keys: Sequence[str], facts: Mapping[str, Any], in_use: Config | None = None
) -> list[Setting]:
    """The settings under the top-level `keys`, for a state.

    Args:
        config: as the user gave it. A value counts as chosen if it is neither the default nor the preset's.
        keys: of values, or of whole tables.
        facts: whatever else must match.
        in_use: what `matched` returned, if that differs.
    """
    default = _texts(Config(), keys)
    preset = _texts(Config().updated({"preset": "benfold-reid"}), keys) if config.mcmc.paper else default
    chosen = {name for name, text in _texts(config, keys).items() if text not in (default[name], preset[name])}
    values = _texts(in_use or config, keys)
    settings = [(name, text, name in chosen) for name, text in values.items() if name not in facts]
    return settings + [(name, json.dumps(value, default=str), True) for name, value in facts.items()]


def matched(config: Config, now: Sequence[Setting], then: Sequence[Setting]) -> Config:
    """The config with which to go on from a state that had the settings `then`. `now` describes `config`."""
    present = {name: (text, chosen) for name, text, chosen in now}
    for name, text, chosen in then:
        if name not in present or present[name][0] == text:
            continue
        value = json.loads(text)
        if chosen or present[name][1]:
            raise OtherSettings(f"the state's {name} was {value}, and here it is {json.loads(present[name][0])}")
        if name in _SHAPING:
            table, _, key = name.rpartition(".")
            config = config.updated({table: {key: value}} if table else {key: value})
    return config
