"""What a step would ask of a GPU, counted without one: `python -m bench.traffic SOURCE`.

Launches and uploads are counted on a real run. Bytes follow from the shapes,
taking each launch to read its inputs once.
"""

import contextlib
import itertools
import sys
from collections import Counter
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from torch.utils._python_dispatch import TorchDispatchMode

from torchtrack import config
from torchtrack.core.runtime.device import Device
from torchtrack.engine.camera.pipeline import Pipeline
from torchtrack.engine.engine import Engine
from torchtrack.io.sources.open_source import open_path
from torchtrack_kernels.flow.layout import halved
from torchtrack_kernels.hog import table, window_counts

from .harness import markdown

counts: Counter[str] = Counter()
traffic: dict[str, list[tuple[int, int]]] = {"Pyramid": [], "HOG": []}


class Launches(TorchDispatchMode):
    """Counts the launches and bytes that each dispatched op would cost on a GPU."""

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **kwargs or {})
        name = function.__name__.partition(".")[0]
        if name == "build_pyramids_into":
            pyramids, _, frames, skip, levels = args
            _, height, width = frames[0].shape
            kept = pyramids.shape[1]
            sizes = [halved(height, n) * halved(width, n) for n in range(skip + levels)]
            counts["Triton launches"] += len(sizes) - 1
            # Each level is written and read by the next, and the whole is then copied into the ring.
            traffic["Pyramid"].append((sum(sizes[:-1]) + sum(sizes[1:]) + 2 * kept, sizes[0] + kept))
        elif name == "hog_scores":
            counts.update({"Triton launches": 2, "Uploads": 2})
            regions = table(args[1])
            least = args[0].nbytes + result.nbytes
            covered = ((regions[:, 6] + 1) * 8 / regions[:, 2]).clamp(max=1).sum()  # source rows under each region
            blocks = int(window_counts(regions, 1, 1).sum()) * 36 * 4
            traffic["HOG"].append((int(covered * args[0].nbytes) + 2 * blocks + result.nbytes, least))
        elif function.namespace == "torchtrack":
            counts["Triton launches"] += 1
        elif not function.is_view and "empty" not in name:
            counts["PyTorch launches"] += 1
        return result


def _copies(method: str) -> Any:
    original = getattr(Device, method)

    def wrapper(*args: Any) -> Any:
        before = counts["Uploads"]
        result = original(*args)
        counts["Uploads"] = before + 1  # `upload_all` is one copy on a GPU, whatever it calls here
        return result

    return mock.patch.object(Device, method, wrapper)


def record(path: Path, cameras: int, frames: int) -> list[Counter[str]]:
    """The counts of each step of `cameras` that all show `path`, with HOG on every fifth frame."""
    source = open_path(path, None)
    engine = Engine("cpu")
    settings = config.load(detector="hog", detect_every=5)
    models = engine.models(settings)._replace(thread=None)  # the recorder sees only its own thread
    group = [Pipeline(engine, settings, source.fps, models=models) for _ in range(cameras)]
    steps = []
    with contextlib.closing(source), _copies("upload"), _copies("upload_all"):
        for frame in itertools.islice(source.frames(), frames):
            counts.clear()
            with Launches():
                for error in engine.run({camera: camera.step(frame) for camera in group}).values():
                    raise error
            steps.append(counts.copy())
    return steps


if __name__ == "__main__":
    columns = ["Triton launches", "PyTorch launches", "Uploads"]
    steps = [[step[name] for name in columns] for step in record(Path(sys.argv[1]), 1, 100)]
    kinds = {"Flow alone": np.delete(steps, np.s_[::5], 0), "With a detection": steps[::5]}
    launches = ([name, *np.median(rows, 0).astype(int)] for name, rows in kinds.items())
    print(markdown(["Median step", *columns], launches))
    moved = ([name, *np.median(rows, 0) / 1e6] for name, rows in traffic.items())
    print(markdown(["Median MB", "Moved", "Least possible"], moved))
