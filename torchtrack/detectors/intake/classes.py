"""Chooses the classes to track, and says which it has left out."""

import logging
from dataclasses import replace

import numpy as np

from ...config import Config
from ...core.classes import HEADS, PEOPLE
from ...core.errors import InputError, unknown
from ...geometry.boxes import overlaps
from ..detections import Detections
from ..vocabularies import Vocabulary

log = logging.getLogger("torchtrack")
_NOTICEABLE = 0.4  # the score from which a dropped class is worth a warning; a network sees a little of everything
_PATIENCE = 25  # scans with detections, none of them wanted, before that is said
_SAME_OBJECT = 0.8  # the overlap at which boxes of two classes are one


def with_given_names(config: Config, vocabulary: Vocabulary) -> Vocabulary:
    """A detector's vocabulary, unless `detection.names` replaces it."""
    return Vocabulary.of(config.detection.names) if config.detection.names else vocabulary


def check_classes(config: Config, vocabulary: Vocabulary) -> None:
    """Refuse a class that a detector cannot give."""
    vocabulary = with_given_names(config, vocabulary)
    names = [vocabulary.name(number) for number in vocabulary.names]
    for wanted in () if vocabulary.partial else config.classes or ():
        if isinstance(wanted, int):
            if names and wanted not in vocabulary.names:
                raise InputError(f"there is no class {wanted}; the highest is {max(vocabulary.names)}")
        elif not names and wanted not in PEOPLE:
            raise InputError(
                f"class {wanted!r} is unknown: these classes have no names; give its number, or set detection.names"
            )
        elif names and wanted not in names and not (wanted in PEOPLE and PEOPLE.intersection(names)):
            raise unknown("class", wanted, names)


def people_among(found: Detections) -> Detections:
    """Those of the classes that are people, or of a detector's only class."""
    if found.classes is None or len(found.vocabulary.names) == 1:
        return found
    people = [number for number in np.unique(found.classes).tolist() if found.vocabulary.is_person(number)]
    return found.select(np.isin(found.classes, people))


class ClassFilter:
    """Keeps one camera's wanted classes: by default people, and their heads."""

    def __init__(self, config: Config, camera: str) -> None:
        self._config = config
        self._prefix = f"{camera}: " if camera else ""
        self._reported: set[int] = set()
        self._unwanted_scans = 0  # negative once any detection has been wanted

    def check(self, found: Detections) -> None:
        """Refuse detections among which the wanted classes cannot be told."""
        if self._config.classes and len(found.scores):
            check_classes(self._config, found.vocabulary)

    def __call__(self, found: Detections) -> Detections:
        self.check(found)
        if found.classes is None or not len(found.classes):
            return found
        classes = found.classes
        found = replace(found, vocabulary=with_given_names(self._config, found.vocabulary))
        present = np.unique(classes).tolist()
        kept = [number for number in present if self._wants(number, found.vocabulary)]
        self._report(found, present, kept)
        if len(kept) < len(present):
            found = found.select(np.isin(classes, kept))
        return _one_class_each(found) if len(kept) > 1 else found

    def _wants(self, number: int, vocabulary: Vocabulary) -> bool:
        name, wanted = vocabulary.name(number), self._config.classes
        is_person = vocabulary.is_person(number)
        if wanted:
            return number in wanted or name in wanted or (is_person and "person" in wanted)
        if not name:
            return is_person or vocabulary.person is None
        return is_person or name in HEADS or (len(vocabulary.names) == 1 and not vocabulary.partial)

    def _report(self, found: Detections, present: list[int], kept: list[int]) -> None:
        def listed(numbers: list[int]) -> str:
            names = {n: found.vocabulary.name(n) for n in numbers}
            return ", ".join(f"class {n} ({name})" if name else f"class {n}" for n, name in names.items())

        if self._config.classes:
            self._unwanted_scans = -1 if kept or self._unwanted_scans < 0 else self._unwanted_scans + 1
            if self._unwanted_scans == _PATIENCE:
                log.warning("%sno detection so far is of a class asked for; there is %s", self._prefix, listed(present))
            return
        if found.vocabulary.for_people or found.classes is None:
            return
        noticeable = found.classes[found.scores >= _NOTICEABLE] if found.rows is None else found.classes
        if dropped := sorted(set(noticeable.tolist()) - set(kept) - self._reported):
            self._reported.update(dropped)
            log.warning("%sdropping detections of %s; set classes to say which to track", self._prefix, listed(dropped))


def _one_class_each(found: Detections) -> Detections:
    """Where one object has a box in two classes, keep the better."""
    found = found.select(np.argsort(-found.scores, kind="stable"))
    assert found.classes is not None
    rivals = (overlaps(found.boxes, found.boxes) > _SAME_OBJECT) & (found.classes[:, None] != found.classes)
    return found.select(~np.tril(rivals).any(1))
