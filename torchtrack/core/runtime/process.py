"""What can be wrong with the process itself: a system library or a display that is missing, or a fork."""

import functools
import os
import re
import sys

from ..errors import InputError


def missing_library(error: ImportError) -> InputError | None:
    """Word an import that failed for want of a system library."""
    if not (found := re.search(r"(lib[\w.+-]+\.so[\d.]*): cannot open shared object", str(error))):
        return None
    if not re.match("libGL|libglib|libgthread|libxcb|libX|libSM|libICE", found[1]):
        return None
    return InputError(
        f"OpenCV needs the system library {found[1]}: apt-get install libgl1 libglib2.0-0, "
        "or replace opencv-python by opencv-python-headless"
    )


@functools.cache
def prepare() -> None:
    """Check that OpenCV loads, and make later forks safe. It is done once, before the first work."""
    import torch

    try:
        import cv2  # noqa: F401
    except ImportError as error:
        raise missing_library(error) or error from None
    if hasattr(os, "register_at_fork"):
        # OpenMP's threads do not survive a fork, and the child would wait for them for ever.
        os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


def has_display() -> bool:
    """Whether a window can be opened."""
    return sys.platform != "linux" or bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))
