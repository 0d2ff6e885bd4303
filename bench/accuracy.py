"""Accuracy against detection rate, for our trackers and their peers, on sets of MOTChallenge sequences.

python -m bench.accuracy                                        the sets of docs/accuracy.md
python -m bench.accuracy FOLDER --trackers mcmc imm botsort     every sequence in a folder
"""

import argparse
import math
import tomllib
from pathlib import Path

import pandas as pd

from torchtrack.config import PRESETS

from .harness import BOX_SET, CROWD_SET, VIDEO_SET, Run, data, markdown, score
from .peers import PEERS

_BEST = "Best of the peers"
_KEY = ["set", "sequence", "tracker", "output", "rate"]


def _rate_name(rate: float | None) -> str:
    return "Default rate" if rate is None else "Every frame" if rate == math.inf else f"{rate:g} Hz"


def _runs(given: argparse.Namespace) -> list[Run]:
    """An online peer gives boxes only on the frames that it is shown, so it is run on all of them."""
    options = tomllib.loads("\n".join(given.set))
    return [
        Run(name, rate or None, {"preset" if name in PRESETS else "tracker": name, **options}, output == "online")
        for output in given.outputs
        for name in given.trackers
        for rate in given.rates
        if not (output == "online" and name in PEERS and rate != math.inf)
    ]


def _measure(sets: dict[str, list[Path]], runs: list[Run], device: str) -> pd.DataFrame:
    rows = [
        dict(
            zip(
                _KEY,
                [title, folder.name, run.label, "online" if run.online else "offline", _rate_name(run.rate)],
                strict=True,
            )
        )
        | figures
        for title, folders in sets.items()
        for folder in folders
        for run, figures in score(folder, runs, device).items()
    ]
    return pd.DataFrame(rows).round(2)


def mean_hota(scores: pd.DataFrame) -> pd.DataFrame:
    """Mean HOTA by set, output and tracker, with a column per rate. The peers get a row for their best."""
    peers = scores[scores.tracker.isin(PEERS)]
    best = peers.groupby(["set", "sequence", "output", "rate"], sort=False).HOTA.max().reset_index()
    both = pd.concat([scores, best.assign(tracker=_BEST)])
    return both.pivot_table("HOTA", ["set", "output", "tracker"], "rate", sort=False)


def _markdown(title: str, means: pd.DataFrame) -> str:
    rows = [
        [f"{name}, {output}", *("" if math.isnan(value) else value for value in values)]
        for (_, output, name), values in means.sort_index(level="output", sort_remaining=False).iterrows()
    ]
    return markdown([title, *means.columns], rows)


def plot(means: pd.DataFrame, path: Path) -> None:
    """Draw each set's mean HOTA against detection rate, for our trackers and the best of the peers."""
    from matplotlib.figure import Figure

    sets = list(means.groupby("set", sort=False))
    figure = Figure((3.4 * len(sets), 3.2), 100, layout="constrained")
    for axes, (title, rows) in zip(figure.subplots(1, len(sets), squeeze=False, sharey=True)[0], sets, strict=True):
        colours: dict[str, str] = {_BEST: "0.45"}
        for (_, output, name), values in rows.iterrows():
            if name not in PEERS:
                colour = colours.setdefault(name, f"C{len(colours) - 1}")
                label = f"{name if name == _BEST else f'torchtrack {name}'}, {output}"
                style = {"marker": "o"} if output == "offline" else {"marker": "x", "linestyle": ":"}
                axes.plot(values.index, values, color=colour, label=label, **style)
        axes.set(title=title, xlabel="Detections given", ylim=(0, 80))
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("Mean HOTA")
    figure.axes[0].legend(frameon=False, fontsize=8, loc="lower left")
    figure.savefig(path)


def main(arguments: list[str] | None = None) -> None:
    """Write table.md, scores.csv and accuracy.png."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("folder", type=Path, nargs="?", help="holds sequences, each with seqinfo.ini, det/det.txt and gt/gt.txt")
    add("--sequences", nargs="+", help="names in the folder; by default all")
    add("--trackers", nargs="+", default=["mcmc", *list(PEERS)[:4]], help=f"ours, a preset, or {', '.join(PEERS)}")
    add("--rates", nargs="+", type=float, default=[math.inf, 3, 1], help="hertz; inf is every frame, 0 the default")
    add("--outputs", nargs="+", choices=["offline", "online"], default=["offline", "online"])
    add("--set", nargs="+", default=[], metavar="KEY=VALUE", help="config lines for our trackers, such as seed=1")
    add("--beside", type=Path, metavar="FILE.csv", help="an earlier scores.csv, whose other runs are reported too")
    add("--device", default="auto")
    add("--out", type=Path, default=Path("out"), help="gets table.md, scores.csv and accuracy.png")
    given = parser.parse_args(arguments)

    if given.folder:
        names = given.sequences or sorted(path.parent.name for path in given.folder.glob("*/seqinfo.ini"))
        if not names:
            parser.error(f"{given.folder} holds no sequence")
        sets = {given.folder.resolve().name: [given.folder / name for name in names]}
    else:
        standard = {"Video set": VIDEO_SET, "Box set": BOX_SET, "Crowd set": CROWD_SET}
        sets = {title: [data() / name for name in names] for title, names in standard.items()}
    scores = _measure(sets, _runs(given), given.device)
    if given.beside:
        scores = pd.concat([scores, pd.read_csv(given.beside)]).drop_duplicates(_KEY)

    means = mean_hota(scores)
    text = "\n".join(_markdown(title, rows) for title, rows in means.groupby("set", sort=False))
    given.out.mkdir(parents=True, exist_ok=True)
    (given.out / "table.md").write_text(text)
    scores.to_csv(given.out / "scores.csv", index=False)
    plot(means, given.out / "accuracy.png")
    print(text)


if __name__ == "__main__":
    main()
