"""Where a run's time goes, by stage and on one thread: `python -m bench.stages SOURCE...`."""

import sys
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torchtrack.trackers.mcmc.passes import Weigh

import torchtrack
from torchtrack.appearance.histograms import Descriptor
from torchtrack.detectors.hog import detector as hog
from torchtrack.engine.camera import detection
from torchtrack.engine.camera.smoother import Smoother
from torchtrack.io.frames.decoded import DecodedPicture
from torchtrack.motion.flow.follow import Follow
from torchtrack.motion.flow.pyramids import Ingest
from torchtrack.trackers.mcmc.associate import Associate

from .harness import markdown

STAGES = {
    "Colour conversion": [(DecodedPicture, "rgb")],
    "HOG scores": [(hog, "hog_scores")],
    "Grouping and scene evidence": [
        (hog.HogDetector, "_detect"),
        (hog.Foreground, "of"),
        (detection, "survey"),
        (hog.HogDetector, "_search"),
        (hog.Foreground, "weigh"),
    ],
    "Histograms": [(Descriptor, "__call__")],
    "Pyramids": [(Ingest, "serve")],
    "Corners and flow": [(Follow, "serve")],
    "Building and scoring the graph": [(Weigh, "serve")],
    "Sampling": [(Associate, "serve")],
    "Smoothing": [(Smoother, "__call__")],
}
spent: Counter[str] = Counter()


def timed(stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `function` so that its processor time is added to `stage`."""

    def wrapper(*args: Any) -> Any:
        start = time.thread_time()
        result = function(*args)
        spent[stage] += time.thread_time() - start
        return result

    return wrapper


def breakdown(source: str) -> list[str]:
    """Track `source`, and return each stage's processor time in ms per frame."""
    spent.clear()
    start, own = time.process_time(), time.thread_time()
    frames = sum(1 for _ in torchtrack.track(source, device="cpu"))
    whole, own = time.process_time() - start, time.thread_time() - own
    detector = sum(spent[stage] for stage in list(STAGES)[:4])
    rest = own - (spent.total() - detector)
    return [
        f"{1e3 * seconds / frames:.2f}"
        for seconds in (whole - own - detector, *(spent[stage] for stage in STAGES), rest, whole)
    ]


if __name__ == "__main__":
    torch.set_num_threads(1)
    for title, places in STAGES.items():
        for owner, name in places:
            wrapped = timed(title, getattr(owner, name))
            setattr(owner, name, staticmethod(wrapped) if name in ("serve", "of") else wrapped)
    next(torchtrack.track(sys.argv[1], latency=0, device="cpu"))
    names = ["Decoder's threads", *STAGES, "Rest of the host loop", "Total"]
    print(markdown(["Processor ms per frame", *sys.argv[1:]], zip(names, *map(breakdown, sys.argv[1:]), strict=True)))
