"""Compile every Triton kernel for real architectures and report what it uses. Needs no GPU.

Run as `python -m torchtrack_kernels.resources`, without `TRITON_INTERPRET`.
"""

import re
import subprocess
import sys
import tempfile
from typing import Any

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from .flow import cuda as flow
from .hog import cuda as hog
from .mcmc import cuda as mcmc
from .scene import cuda as scene
from .toolchain import FUSED

ARCHITECTURES = (75, 86, 90, 120)
_TYPES = {"B": "*u8", "F": "*fp32", "I": "*i32", "f": "fp32", "i": "i32"}
# Each kernel as it is launched: the types of its arguments, its compile-time constants and its options.
KERNELS: tuple[tuple[Any, str, tuple[int, ...], dict[str, Any]], ...] = (
    (hog.blocks_kernel, "BIFiiii", (hog.STRIP,), hog.BLOCK_OPTIONS),
    (hog.scores_kernel, "FIFFfii", (hog.WINDOWS,), FUSED),
    (flow.halve_kernel, "BiBiiii", (flow.PIXELS,), FUSED),
    (flow.corners_kernel, "BiiiIF", (), flow.POINT_OPTIONS),
    (flow.track_kernel, "BiiiFIIIifF", (), flow.TRACK_OPTIONS),
    (mcmc.score_kernel, "FFIFFFiii", (mcmc.LINKS,), FUSED),
    (mcmc.sample_kernel, "IIIIFFFFIFFIFIIFiiii", mcmc.TILE, mcmc.OPTIONS),
    (scene.rgb_kernel, "BiiBiiFBii", (scene.PIXELS,), FUSED),
    (scene.paste_kernel, "BiiIBii", (scene.PIXELS,), FUSED),
    (scene.colours_kernel, "BiiIBIFi", (), FUSED),
    (scene.compare_kernel, "BiiiBiiiBB", (scene.PIXELS,), FUSED),
    (scene.median_kernel, "BiiB", (scene.PIXELS,), FUSED),
    (scene.look_kernel, "BiiFFBIFB", (scene.PIXELS,), FUSED),
    (scene.boxes_kernel, "IBBB", (), FUSED),
    (scene.learn_kernel, "BFFIFBF", (scene.PIXELS,), FUSED),
)


def usage(
    kernel: Any, types: str, constants: tuple[int, ...], options: dict, architecture: int
) -> tuple[int, int, int]:
    """Registers per thread, bytes spilled per thread, and bytes of shared memory per program."""
    signature = dict(zip(kernel.arg_names, [_TYPES[t] for t in types] + ["constexpr"] * len(constants), strict=True))
    source = ASTSource(kernel, signature, dict(zip(kernel.arg_names[len(types) :], constants, strict=True)))
    compiled = triton.compile(source, GPUTarget("cuda", architecture, 32), options)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as binary:
        binary.write(compiled.asm["cubin"])
        binary.flush()
        report = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", binary.name], text=True)
    used = {name: int(value) for name, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", report)}
    return used["REG"], used["STACK"] + used["LOCAL"], compiled.metadata.shared


if __name__ == "__main__":
    print("kernel architecture registers spilled shared")
    for entry in KERNELS:
        for target in map(int, sys.argv[1:] or ARCHITECTURES):
            print(entry[0].__name__, f"sm_{target}", *usage(*entry, target), flush=True)
