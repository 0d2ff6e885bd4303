"""What a step would ask of a GPU, counted without one: `python -m bench.traffic SOURCE`.

Launches, copies and waits are counted on a real run, for one camera. Bytes follow from the shapes,
taking each launch to read its inputs once.
"""

import sys
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils._python_dispatch import TorchDispatchMode

from torchtrack import config
from torchtrack.engine.camera import Camera
from torchtrack.engine.device import Device
from torchtrack.engine.engine import Engine
from torchtrack.io.files import open_path
from torchtrack_kernels.flow.layout import halved
from torchtrack_kernels.hog import table, window_counts

from .harness import markdown

counts: Counter[str] = Counter()
traffic: dict[str, list[tuple[int, int]]] = {"Pyramid": [], "HOG": []}


class Launches(TorchDispatchMode):
    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = function(*args, **kwargs or {}), function.__name__.partition(".")[0]
        if name == "build_pyramids":
            (_, height, width), skip, levels = args[0].shape, args[1], args[2]
            sizes = [halved(height, n) * halved(width, n) for n in range(skip + levels)]
            counts["Triton launches"] += len(sizes) - 1
            # Each level is written and read by the next, and the whole is then copied into the ring.
            traffic["Pyramid"].append((sum(sizes[:-1]) + sum(sizes[1:]) + 2 * result.nbytes, sizes[0] + result.nbytes))
        elif name == "hog_scores":
            counts.update({"Triton launches": 2, "Uploads": 2})
            regions, least = table(args[1]), args[0].nbytes + result.nbytes
            covered = ((regions[:, 6] + 1) * 8 / regions[:, 2]).clamp(max=1).sum()  # source rows under each region
            blocks = int(window_counts(regions, 1, 1).sum()) * 36 * 4
            traffic["HOG"].append((int(covered * args[0].nbytes) + 2 * blocks + result.nbytes, least))
        elif function.namespace == "torchtrack":
            counts["Triton launches"] += 1
        elif not function.is_view and "empty" not in name:
            counts["PyTorch launches"] += 1
        return result


def counted(method: str, what: str) -> None:
    original = getattr(Device, method)

    def wrapper(*args: Any) -> Any:
        before = counts[what]
        result = original(*args)
        counts[what] = before + 1  # `upload_all` is one copy on a GPU, whatever it calls here
        return result

    setattr(Device, method, wrapper)


if __name__ == "__main__":
    for hook in (("upload", "Uploads"), ("upload_all", "Uploads"), ("download", "Read-backs")):
        counted(*hook)
    source, engine = open_path(Path(sys.argv[1]), None), Engine("cpu")
    camera = Camera(engine, config.load(detector="hog", detect_every=5), source.fps, "", None, None)
    camera._thread, camera._head_start = None, 0  # the recorder sees only its own thread
    columns, steps = ["Triton launches", "PyTorch launches", "Uploads", "Read-backs"], []
    for frame, _ in zip(source.frames(), range(100), strict=False):
        counts.clear()
        with Launches():
            engine.run_alone(camera.step(frame))
        steps.append([counts[name] for name in columns])
    kinds = {"Flow alone": np.delete(steps, np.s_[::5], 0), "With a detection": steps[::5]}
    print(
        markdown(["Median step", *columns], ([name, *np.median(rows, 0).astype(int)] for name, rows in kinds.items()))
    )
    print(
        markdown(
            ["Median MB", "Moved", "Least possible"],
            ([name, *np.median(rows, 0) / 1e6] for name, rows in traffic.items()),
        )
    )
