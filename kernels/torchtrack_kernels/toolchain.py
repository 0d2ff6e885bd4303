"""What Triton needs of the machine: it builds its launcher with a C compiler, at first use."""

import functools
import logging
import os
import shutil
import sysconfig
from pathlib import Path

# Options of every launch that sets none of its own. Triton is changing this default, and warns where it is left out.
FUSED: dict[str, int] = {"enable_fp_fusion": True}


def _cached(pattern: str) -> bool:
    home = Path(os.environ.get("TRITON_HOME", "~")).expanduser()
    return any(Path(os.environ.get("TRITON_CACHE_DIR", home / ".triton" / "cache")).glob(f"*/{pattern}"))


def missing() -> str | None:
    """What keeps Triton from building here, with the fix; None if nothing does, or if it has built before."""
    if _cached("cuda_utils*"):
        return None
    if not any(map(shutil.which, [os.environ["CC"]] if "CC" in os.environ else ["gcc", "clang"])):
        return "a C compiler: apt-get install gcc, or set CC"
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return "Python's headers: apt-get install python3-dev"
    return None


@functools.cache
def announce() -> None:
    """Say once that the pause to come is compilation."""
    if not _cached("*_kernel.cubin"):
        logging.getLogger("torchtrack").warning("compiling GPU kernels; only the first run does this")
