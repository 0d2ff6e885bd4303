"""The import contracts of pyproject.toml catch what they are there to catch."""

import os
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def test_no_folder_of_the_package_is_crowded():
    files = [path for path in (ROOT / "torchtrack").rglob("*") if path.is_file() and "__pycache__" not in path.parts]
    assert max(Counter(path.parent for path in files).values()) <= 15


@pytest.mark.parametrize(
    ("file", "addition", "kept"),
    [
        ("torchtrack/engine/runner.py", "from ..io import sources", True),
        ("torchtrack/io/sources/names.py", "from ...engine import runner", False),
        ("torchtrack/core/table.py", "def late():\n    from ..config import Config", False),
        ("torchtrack/core/table.py", "from ..geometry import boxes", False),
        ("torchtrack/stray.py", "", False),
        ("torchtrack_kernels/jit.py", "import torchtrack.core.errors", False),
    ],
    ids=["downward", "upward", "inside a function", "sideways", "in no layer", "from the kernels"],
)
def test_only_downward_imports_pass(tmp_path, file, addition, kept):
    pytest.importorskip("importlinter")
    for package in (ROOT / "torchtrack", ROOT / "kernels" / "torchtrack_kernels"):
        shutil.copytree(package, tmp_path / package.name, ignore=shutil.ignore_patterns("__pycache__"))
    with (tmp_path / file).open("a") as module:
        module.write(f"\n{addition}\n")
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache", "--config", ROOT / "pyproject.toml"]
    run = subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": "."}, capture_output=True, text=True)
    assert (run.returncode == 0) == kept and ("BROKEN" in run.stdout) != kept
