"""Track people in video, with a detector that need run only a few times a second.

The names here and in `torchtrack.ops` are the public interface. Other submodules are internal and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .core.errors import InputError

if TYPE_CHECKING:
    from . import ops as ops
    from .analytics.counting import LineCounter, ZoneCounter
    from .api.group import CameraGroup
    from .api.tracker import Tracker, track
    from .core.results import Result, to_dataframe
    from .detectors.hog.opencv import HOGDescriptor

__version__ = "0.1.0"
__all__ = [
    "CameraGroup",
    "HOGDescriptor",
    "InputError",
    "LineCounter",
    "Result",
    "Tracker",
    "ZoneCounter",
    "to_dataframe",
    "track",
]

# Imported on first use, so that the command line can answer `--help` without torch.
_HOMES = {
    "CameraGroup": "api.group",
    "HOGDescriptor": "detectors.hog.opencv",
    "LineCounter": "analytics.counting",
    "Result": "core.results",
    "Tracker": "api.tracker",
    "ZoneCounter": "analytics.counting",
    "to_dataframe": "core.results",
    "track": "api.tracker",
}


def __getattr__(name: str) -> Any:
    if name == "ops":
        return importlib.import_module(f"{__name__}.ops")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "ops", "__version__"]
