"""Accuracy against detection rate, for any trackers, over a folder of MOTChallenge sequences.

python -m bench.accuracy FOLDER --trackers mcmc imm bytetrack botsort --rates inf 3 1 --out out/
"""

import argparse
import csv
import math
import tomllib
from pathlib import Path
from statistics import fmean

from torchtrack.io.files import open_path
from torchtrack.settings import PRESETS

from .harness import PEERS, Run, markdown, score_all


def rate_name(rate: float | None) -> str:
    return "Default rate" if rate is None else "Every frame" if rate == math.inf else f"{rate:g} Hz"


def plot(means: dict[str, dict[str, list[float]]], rates: list[float], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((4.6 * len(means), 3.6), 110, layout="constrained")
    for axes, (title, lines) in zip(figure.subplots(1, len(means), squeeze=False)[0], means.items(), strict=True):
        for label, values in lines.items():
            style = {"linestyle": "--", "linewidth": 1.1} if label in PEERS else {"linewidth": 2.6}
            axes.plot(
                list(map(rate_name, rates)),
                values,
                marker="o",
                markersize=4,
                label=label if label in PEERS else f"torchtrack {label}",
                **style,
            )
        axes.set(title=title, xlabel="Detections given", ylabel="Mean HOTA", ylim=(0, 80))
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].legend(frameon=False, fontsize=8, loc="lower left")
    figure.savefig(path)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="holds sequences, each with seqinfo.ini, det/det.txt and gt/gt.txt")
    parser.add_argument("--sequences", nargs="+", help="names in the folder; by default all")
    parser.add_argument(
        "--trackers",
        nargs="+",
        default=["mcmc", "bytetrack", "ocsort", "cbiou", "botsort"],
        help=f"ours, a preset, or {', '.join(PEERS)}",
    )
    parser.add_argument(
        "--rates",
        nargs="+",
        type=float,
        default=[math.inf, 3, 1],
        help="hertz; inf is every frame, 0 the detector's default",
    )
    parser.add_argument(
        "--set", nargs="+", default=[], metavar="KEY=VALUE", help="config lines for our trackers, such as latency=0"
    )
    parser.add_argument("--device", default="auto")
    parser.add_argument("--out", type=Path, default=Path("out"), help="gets table.md, scores.csv and accuracy.png")
    given = parser.parse_args(arguments)

    folders = (
        [given.folder / name for name in given.sequences]
        if given.sequences
        else sorted(p.parent for p in given.folder.glob("*/seqinfo.ini"))
    )
    if not folders:
        parser.error(f"{given.folder} holds no sequence")
    options, rates = tomllib.loads("\n".join(given.set)), [rate or None for rate in given.rates]
    runs = [
        Run(name, rate, {"preset" if name in PRESETS else "tracker": name, **options})
        for name in given.trackers
        for rate in rates
    ]
    scores = score_all(folders, runs, given.device)

    sets: dict[str, list[str]] = {}
    for folder in folders:
        source = open_path(folder, None)
        sets.setdefault("Video set" if source.pixels else "Box set", []).append(folder.name)
        source.close()
    means = {
        title: {
            name: [fmean(scores[run][s]["HOTA"] for s in names) for run in runs if run.label == name]
            for name in given.trackers
        }
        for title, names in sorted(sets.items(), reverse=True)
    }
    text = "\n".join(
        markdown([title, *map(rate_name, rates)], ([name, *values] for name, values in lines.items()))
        for title, lines in means.items()
    )
    given.out.mkdir(parents=True, exist_ok=True)
    (given.out / "table.md").write_text(text)
    rows = [
        {
            "tracker": run.label,
            "rate": rate_name(run.rate),
            "sequence": name,
            **{k: round(v, 2) for k, v in figures.items()},
        }
        for run in runs
        for name, figures in scores[run].items()
    ]
    with (given.out / "scores.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    plot(means, rates, given.out / "accuracy.png")
    print(text)


if __name__ == "__main__":
    main()
