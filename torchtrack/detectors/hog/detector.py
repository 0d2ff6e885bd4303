"""The built-in detector: HOG scores, weighed with what the camera's scene has taught it."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from scipy.special import expit
from torch import Tensor

from torchtrack_kernels.hog import hog_scores
from torchtrack_kernels.hog.layout import IMAGE

from ...config import DetectorSettings
from ...core.runtime.device import Device
from ...core.scan import Kind
from ...core.state import Saved, saved
from ...geometry.boxes import HEADS_PER_BODY, Size, enlarged, overlaps
from ...geometry.heads import head_to_body
from ...scene.foreground import Background, Foreground
from ...scene.perspective import Perspective, bands
from ..base import Detector, View, working_size
from ..detections import Detections
from ..intake.heads import kind_below_head
from ..vocabularies import Vocabulary
from .model import HogModel
from .search import Search, group, ladder, refine

_THUMBNAIL = 160  # rows, about
_SURVEY = 12  # once perspective is known, a scan still searches one in this many scales everywhere
_MOST_WINDOWS, _MOST_PEOPLE = 8000, 500  # the best of each, so that a poor model cannot flood the tracker
# A window's log odds are its margin over the model's threshold times _SLOPE, plus what the scene adds.
_SLOPE = 2.0
_LEAST_MARGIN, _LEAST_WINDOW, _LEAST_PERSON = -1.25, -2.5, -2.0
# A head is only two steps of the search wide, so its windows barely overlap. They are grouped as if this much larger.
_HEAD_SPREAD = 3.0
_TEACHES = 0.8  # log odds, perspective aside, at which a person is an example of the scene's perspective


class _Scene(Saved):
    """What has been learned of one camera's view."""

    perspectives: dict[str, Perspective] = saved("perspectives")  # by the kind of model
    background: Background = saved("background", Background())
    scans: int = saved("scans", 0)


class _Windows(NamedTuple):
    """The windows of one model in one frame that are worth a thought, best first."""

    model: HogModel
    margins: Array  # (N,) over the model's threshold
    objects: Array  # (N, 4)
    bodies: Array  # (N, 4): the objects, or for heads the bodies below them


class _Peaks(NamedTuple):
    """What one model has found in one frame."""

    boxes: Array  # (N, 4)
    odds: Array  # (N,) log odds
    windows: Array  # (M, 5) bodies and log odds of all windows that are worth a thought


def _above(scores: Tensor, floor: float) -> Tensor:
    """The places of the (N,) scores that exceed `floor`. On the CPU, NumPy finds them several times sooner."""
    if scores.device.type == "cpu":
        return torch.from_numpy(np.flatnonzero(scores.numpy() > floor))
    return (scores > floor).nonzero()[:, 0]


class HogDetector(Detector):
    """Runs one model or several, such as a body's and a head's. All boxes come out as bodies."""

    family = "hog"
    advice = "that people are upright, whole and no smaller than detection.min_height; a network is less particular"

    def __init__(self, models: Sequence[HogModel], settings: DetectorSettings, device: Device) -> None:
        self._models = sorted(models, key=lambda model: model.kind == "head")
        self._settings = settings
        self.heads = self._models[0].kind == "head"
        self.vocabulary = Vocabulary.of(["head" if self.heads else "person"])
        self._weights = [torch.from_numpy(model.weights).to(device.torch) for model in self._models]

    def _heights(self, model: HogModel, size: Size) -> Array:
        """The heights of object to look for. Unless told, it enlarges a frame twice at most."""
        per_body = HEADS_PER_BODY if model.kind == "head" else 1
        native = model.height * per_body
        low = max(self._settings.min_height or max(size[0] / 10, native / 2), native / 8)
        high = self._settings.max_height or size[0] * (2.0 if model.kind == "head" else 1.1)
        return ladder(low, min(high, 3 * size[0]), self._settings.scale_step) / per_body

    def input_size(self, view: View) -> Size:
        """The working size will do if it still gives the smallest object half of its window's pixels."""
        small = working_size(view.size)
        for model in self._models:
            if (self._heights(model, view.size)[:1] * small[0] / view.size[0] < 0.5 * model.height).any():
                return view.size
        return small

    def __call__(self, images: Tensor, views: Sequence[View], device: Device) -> list[Detections]:
        found = [self._windows(*own, images, views, device) for own in zip(self._models, self._weights, strict=True)]
        by_view = list(zip(*found, strict=True))
        bodies = [np.concatenate([own.bodies for own in windows]) for windows in by_view]
        evidence = [np.zeros(len(own)) for own in bodies]
        if self._settings.foreground:
            step = max(images.shape[2] // _THUMBNAIL, 1)
            thumbnails = images[..., step // 2 :: step, step // 2 :: step]
            foreground = Foreground.of(thumbnails, [view.memory.background for view in views], [v.time for v in views])
            evidence = foreground.weigh(bodies, [view.size for view in views], device).result()
        peaks = []
        for view, windows, odds in zip(views, by_view, evidence, strict=True):
            by_model = np.split(odds, np.cumsum([len(own.margins) for own in windows])[:-1])
            peaks.append([self._detect(view, *own) for own in zip(windows, by_model, strict=True)])
        for n, (model, weights) in enumerate(zip(self._models, self._weights, strict=True)):
            if model.kind == "head":
                heads = refine(model, weights, images, [v.size for v in views], [own[n].boxes for own in peaks], device)
                for view, own, boxes in zip(views, peaks, heads, strict=True):
                    own[n] = own[n]._replace(boxes=head_to_body(boxes, view.calibration))
        return [self._people(*own) for own in zip(views, peaks, strict=True)]

    def _windows(
        self, model: HogModel, weights: Tensor, images: Tensor, views: Sequence[View], device: Device
    ) -> list[_Windows]:
        """Score every view's windows, and threshold them on the device."""
        searches = [self._search(model, view) for view in views]
        regions = np.concatenate([search.regions for search in searches])
        regions[:, IMAGE] = np.repeat(np.arange(len(views)), [len(search.regions) for search in searches])
        scores = hog_scores(images, torch.from_numpy(regions), weights, model.bias)
        threshold = model.threshold if self._settings.threshold is None else self._settings.threshold
        above = _above(scores, threshold + _LEAST_MARGIN)
        copies = device.start_download(above), device.start_download(scores.take(above))
        places, margins = copies[0].result(), copies[1].result() - threshold
        starts = np.cumsum([0, *(search.grids.prod(1).sum() for search in searches)])
        windows = []
        spans = itertools.pairwise(np.searchsorted(places, starts))
        for view, search, start, (first, last) in zip(views, searches, starts, spans, strict=False):
            best = first + np.argsort(-margins[first:last], kind="stable")[:_MOST_WINDOWS]
            objects = search.boxes(places[best] - start)
            bodies = head_to_body(objects, view.calibration) if model.kind == "head" else objects
            windows.append(_Windows(model, margins[best], objects, bodies))
        return windows

    def new_memory(self, view: View) -> _Scene:
        calibration = view.calibration if self._settings.perspective else None
        scene = _Scene()
        scene.perspectives = {own.kind: Perspective(view.size, calibration, own.kind == "head") for own in self._models}
        return scene

    def _search(self, model: HogModel, view: View) -> Search:
        scene = view.memory
        heights = self._heights(model, view.size)
        if not self._settings.perspective:
            return Search.over(model, view.size, heights)

        perspective = scene.perspectives[model.kind]

        def band(tall: Array) -> tuple[Array, Array]:
            highest, lowest = rows = np.empty((2, len(tall)))
            rare = bands(perspective, tall, rows)
            turn = np.arange(len(tall)) + 5 * (scene.scans + 1)
            # The smallest scales cost the most, and neighbouring scales see the same people.
            highest[(tall < rare) & (turn % 3 > 0)] = np.inf
            survey = turn % _SURVEY == 0  # so that a wrong guess can be unlearned
            return np.where(survey, -np.inf, highest), np.where(survey, np.inf, lowest)

        return Search.over(model, view.size, heights, band)

    def _people(self, view: View, peaks: Sequence[_Peaks]) -> Detections:
        view.memory.scans += 1
        boxes = np.zeros((0, 4))
        odds = np.zeros(0)
        kinds = np.zeros(0, int)
        volume = []
        for model, (found, belief, windows) in zip(self._models, peaks, strict=True):
            new = overlaps(found, boxes[odds > 0]).max(1, initial=0) < 0.3  # a head adds nothing to a body
            boxes, odds = np.concatenate([boxes, found[new]]), np.concatenate([odds, belief[new]])
            kind = kind_below_head(view.calibration) if model.kind == "head" else Kind.BODY
            kinds = np.concatenate([kinds, np.full(new.sum(), kind)])
            volume.append(windows)
        return Detections(boxes, expit(odds), kinds, np.concatenate(volume) if view.dense else None, calibrated=True)

    def _detect(self, view: View, windows: _Windows, evidence: Array) -> _Peaks:
        """Group one model's windows, given the (N,) log odds that the scene's foreground adds to each."""
        model, margins, objects, bodies = windows
        seen = _SLOPE * margins.astype(float) + evidence
        perspective = view.memory.perspectives[model.kind]
        odds = seen - np.minimum(0.3 * np.maximum(perspective.surprise(objects) ** 2 - 1, 0), 5.0)
        likely = odds > _LEAST_WINDOW
        spread = _HEAD_SPREAD if model.kind == "head" else 1.0
        found, peaks, mass = group(enlarged(objects[likely], spread), odds[likely], _LEAST_WINDOW)
        found = enlarged(found, 1 / spread) if spread > 1 else found
        # A person sets off many neighbouring windows, and an accident of texture few.
        support = 0.5 * (np.log(mass / (odds[likely][peaks] - _LEAST_WINDOW + 1e-6)) - 1.5)
        belief = odds[likely][peaks] + support
        if self._settings.perspective:
            perspective.learn(found[seen[likely][peaks] + support > _TEACHES])
        kept = np.flatnonzero(belief > _LEAST_PERSON)[:_MOST_PEOPLE]
        return _Peaks(found[kept], belief[kept], np.column_stack([bodies, odds])[likely])
