import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torchtrack_kernels


@pytest.mark.slow
@pytest.mark.triton
@pytest.mark.parametrize("architecture", ["75", "86", "90", "120"])
def test_every_kernel_compiles_without_spills(architecture):
    pytest.importorskip("triton")
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    command = [sys.executable, "-m", "torchtrack_kernels.resources", architecture]
    rows = [line.split() for line in subprocess.check_output(command, env=environment, text=True).splitlines()[1:]]
    sources = "".join(path.read_text() for path in Path(torchtrack_kernels.__file__).parent.glob("*/cuda.py"))
    assert {row[0] for row in rows} == set(re.findall(r"def (\w+_kernel)\(", sources))
    assert [row for row in rows if row[3] != "0" or int(row[4]) > 48 * 1024] == []
