"""Ground truth, and the rules by which it is scored."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..core.classes import HEADS, PEOPLE
from ..core.errors import InputError
from ..io.formats.annotations import Annotations, read_annotations
from ..io.sources.sequence_info import read_sequence_info

log = logging.getLogger("torchtrack")
_PEDESTRIAN, _HIGHEST = 1, 13  # MOTChallenge's classes
_EXCUSED = {"person_on_vehicle": 2, "non_mot_vehicle": 6, "static_person": 7, "distractor": 8, "reflection": 12}


class Truth(NamedTuple):
    """A sequence's labels. Their classes, if they have any, are MOTChallenge's."""

    rows: Annotations
    benchmark: str = "MOT15"  # whose rules apply
    length: int | None = None  # in frames, if the sequence says


def sequences_in(folder: Path) -> list[Path]:
    """The folders in `folder` that have ground truth."""
    if not (found := sorted(path.parents[1] for path in folder.glob("*/gt/gt.txt"))):
        raise InputError(f"{folder} holds no sequence with gt/gt.txt; for a single sequence, give its result file")
    return found


def read_truth(
    path: Path, heads: bool = False, benchmark: str | None = None, classes: Sequence[str | int] | None = None
) -> Truth:
    """Read a sequence folder's labels, or a file of them in any format.

    Unless it is given, the `benchmark` is the one in the sequence's name, or else MOT17 for labels with
    classes. `classes` are those to score as people.
    """
    file = path / "gt" / "gt.txt" if path.is_dir() else path
    rows = read_annotations(file, heads)
    if not rows.length:
        raise InputError(f"{path} has no ground truth")
    folder = file.absolute().parents[1] if file.absolute().parent.name == "gt" else None
    info = read_sequence_info(folder) if folder and (folder / "seqinfo.ini").exists() else None
    titles = f"{info.name if info else ''} {folder.name if folder else file.name}"
    named = re.search(r"MOT(15|16|17|20)(?!\d)", titles.upper())
    benchmark = benchmark or (named[0] if named else "MOT17")

    if rows.classes is not None and (rows.names or classes):
        rows = _by_name(rows, classes, HEADS if heads else PEOPLE, file)
    elif classes:
        raise InputError(f"{file} has no classes to choose by")
    elif rows.classes is None or benchmark == "MOT15":
        rows, benchmark = replace(rows, classes=None), "MOT15"
    elif not _PEDESTRIAN == rows.classes.min() <= rows.classes.max() <= _HIGHEST:
        if len(present := np.unique(rows.classes).tolist()) > 1:
            log.warning(
                "%s has classes %s, which are not MOTChallenge's, so all are scored; see --classes", file, present
            )
        rows, benchmark = replace(rows, classes=None), "MOT15"
    return Truth(rows, benchmark, info.length if info and info.length and rows.length <= info.length else None)


def _by_name(rows: Annotations, wanted: Sequence[str | int] | None, usual: frozenset[str], file: Path) -> Annotations:
    """Renumber the wanted classes as pedestrians, and leave out the rest unless MOTChallenge excuses boxes on them."""
    assert rows.classes is not None
    names = {number: name.strip().casefold() for number, name in rows.names.items()}
    numbers = np.zeros(len(rows.classes), int)
    for number in np.unique(rows.classes).tolist():
        name = names.get(number, "")
        scored = (number in wanted or name in wanted) if wanted else name in usual or len(names) == 1
        numbers[rows.classes == number] = _PEDESTRIAN if scored else _EXCUSED.get(name.replace(" ", "_"), 0)
    if _PEDESTRIAN not in numbers:
        present = ", ".join(names.get(number, str(number)) for number in np.unique(rows.classes).tolist())
        raise InputError(f"{file} has no row of the class to score; choose with --classes from {present}")
    kept = numbers > 0
    return Annotations(
        rows.frames[kept], rows.ids[kept], rows.boxes[kept], rows.scores[kept], numbers[kept], rows.from_zero
    )
