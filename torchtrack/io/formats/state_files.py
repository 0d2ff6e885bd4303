"""A saved state as a file: a zip of NumPy arrays and JSON, with checksums and without a pickle."""

import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...core.errors import InputError
from ..outputs.partial_files import write_whole

_DAMAGE = (OSError, EOFError, KeyError, TypeError, ValueError, NotImplementedError, zipfile.BadZipFile, zlib.error)


def write_state(path: Path, state: dict[str, Any]) -> None:
    """Replace the file at once, and durably."""
    arrays: dict[str, Any] = {}

    def refer(tensor: torch.Tensor) -> dict[str, str]:
        arrays[name := str(len(arrays))] = tensor.numpy()
        return {"$array": name}

    tree = json.dumps(state, default=refer).encode()
    data = io.BytesIO()
    np.savez_compressed(data, tree=np.frombuffer(tree, np.uint8), **arrays)
    write_whole(path, data.getvalue(), durable=True)


def read_state(path: Path) -> Any:
    """What `write_state` was given, with lists for its tuples."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:

            def resolve(table: dict[str, Any]) -> Any:
                return torch.from_numpy(arrays[table["$array"]]) if "$array" in table else table

            return json.loads(arrays["tree"].tobytes(), object_hook=resolve)
    except _DAMAGE as error:
        raise InputError("it is not a whole state file") from error
