"""What each part of the default tracker earns: `python -m bench.ablation`.

Each row switches one part off. A gain is trusted only if it survives leaving out any one sequence.
"""

from statistics import fmean
from typing import Any

from .harness import BOX_SET, CROWD_SET, VIDEO_SET, Run, markdown, score_all

ANYWHERE: dict[str, dict[str, Any]] = {
    "Links judged by their future": {"mcmc": {"history": 0}},
    "Heavy tails": {"mcmc": {"tails": 1e6}},
    "Motion and noise learned": {"mcmc": {"learn_noise": False}},
    "Noise by occlusion": {"mcmc": {"hidden_noise": 0}},
    "Weak boxes kept": {"mcmc": {"min_confidence": 0.3}},
    "Boxes judged in context": {"detection": {"context": False}},
    "Relinking beyond 1.5 s": {"mcmc": {"memory": 1.5}},
    "Settling": {"mcmc": {"settle": 0}},
    "Sampling, beyond greedy moves": {"mcmc": {"sweeps": 0}},
    "Track ends extended": {"output": {"reach": 0}},
    "Widths pulled to typical": {"output": {"aspect_pull": 0}},
    "Camera motion": {"flow": {"camera_motion": False}, "mcmc": {"box_camera_motion": False}},
}
WITH_PIXELS: dict[str, dict[str, Any]] = {
    "Flow": {"flow": {"enabled": False}},
    "Foreground evidence": {"detection": {"foreground": False}},
    "Appearance": {"mcmc": {"appearance": 0}},
}


def ablate(title: str, names: tuple[str, ...], parts: dict[str, dict[str, Any]], rates: list[float]) -> None:
    """Print the mean HOTA that each of `parts` earns on the sequences `names`, at each detection rate."""
    runs = [Run(part, rate, options) for part, options in {"": {}, **parts}.items() for rate in rates]
    scores = score_all(names, runs)
    hota = {(run.label, run.rate): [figures["HOTA"] for figures in scores[run]] for run in runs}
    rows = []
    for part in parts:
        gains = [[full - less for full, less in zip(hota["", rate], hota[part, rate], strict=True)] for rate in rates]
        by_sequence = [fmean(column) for column in zip(*gains, strict=True)]
        worst = (sum(by_sequence) - max(by_sequence)) / (len(names) - 1)
        rows.append([part, *(f"{value:+.1f}" for value in [*map(fmean, gains), worst])])
    columns = [f"{rate:g} Hz" for rate in rates]
    print(markdown([title, *columns, "Best sequence left out"], rows), flush=True)


if __name__ == "__main__":
    ablate("Video set", VIDEO_SET, WITH_PIXELS | ANYWHERE, [3, 1])
    ablate("Crowd set", CROWD_SET, {"Foreground evidence": WITH_PIXELS["Foreground evidence"]}, [3, 1])
    ablate("Box set", BOX_SET, ANYWHERE, [3, 1])
