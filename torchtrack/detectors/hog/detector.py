"""The built-in detector: HOG scores, weighed with what the camera's scene has taught it."""

import itertools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from scipy.special import expit
from torch import Tensor

from torchtrack_kernels.hog import hog_scores, plan_tiles
from torchtrack_kernels.hog.layout import IMAGE
from torchtrack_kernels.jit import flat

from ...config import DetectorSettings
from ...core.recent import forget
from ...core.runtime.device import Device
from ...core.scan import Kind
from ...core.state import Saved, saved
from ...geometry.boxes import HEADS_PER_BODY, Size, enlarged, from_shapes, overlaps, to_shapes
from ...geometry.heads import body_to_head, head_to_body
from ...scene.foreground import Background, Foreground
from ...scene.perspective import Perspective, bands, refit, see, surprise
from ..base import Detector, View, working_size
from ..detections import Detections
from ..grouping import group
from ..intake.heads import kind_below_head
from ..rationing import pixels, ration
from ..vocabularies import Vocabulary
from .model import HogModel
from .search import Search, ladder, refine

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
    scans: int = saved("scans", 0)  # that were searches


class _Windows(NamedTuple):
    """The windows of one model in one frame that are worth a thought, best first."""

    model: HogModel
    margins: Array  # (N,) over the model's threshold
    objects: Array  # (N, 4)
    bodies: Array  # (N, 4): the objects, or for heads the bodies below them


class _Plan(NamedTuple):
    """Where one model is to look in a batch of frames."""

    model: HogModel
    searches: Sequence[Search]
    regions: Array  # (R, 7): those of all searches


class _Peaks(NamedTuple):
    """What one model has found in one frame."""

    boxes: Array  # (N, 4)
    odds: Array  # (N,) log odds
    windows: Any  # for a `dense` view, (M, 5) bodies and log odds of all windows that are worth a thought


def _above(scores: Tensor, floor: float) -> Tensor:
    """The places of the (N,) scores that exceed `floor`. On the CPU, NumPy finds them several times sooner."""
    if scores.device.type == "cpu":
        return torch.from_numpy(np.flatnonzero(scores.numpy() > floor))
    return (scores > floor).nonzero()[:, 0]


def _on_heads(gates: Array, view: View) -> Array:
    """The same gates, moved from bodies to their heads."""
    moved = gates.copy()
    moved["shape"] = to_shapes(body_to_head(from_shapes(gates["shape"]), view.calibration))
    return moved


class HogDetector(Detector):
    """Runs one model or several, such as a body's and a head's. All boxes come out as bodies."""

    family = "hog"
    light = local = True
    advice = "that people are upright, whole and no smaller than detection.min_height; a network is less particular"

    def __init__(self, models: Sequence[HogModel], settings: DetectorSettings, device: Device) -> None:
        self._models = sorted(models, key=lambda model: model.kind == "head")
        self._settings = settings
        self.heads = self._models[0].kind == "head"
        self.vocabulary = Vocabulary.of(["head" if self.heads else "person"])
        self._ladders: dict[Hashable, Array] = {}
        self._weights = [torch.from_numpy(model.weights).to(device.torch) for model in self._models]

    def _heights(self, model: HogModel, size: Size) -> Array:
        """The heights of object to look for. Unless told, it enlarges a frame twice at most."""
        if (key := (model.kind, model.height, size)) not in self._ladders:
            per_body = HEADS_PER_BODY if model.kind == "head" else 1
            native = model.height * per_body
            low = max(self._settings.min_height or max(size[0] / 10, native / 2), native / 8)
            high = self._settings.max_height or size[0] * (2.0 if model.kind == "head" else 1.1)
            self._ladders[key] = ladder(low, min(high, 3 * size[0]), self._settings.scale_step) / per_body
        return self._ladders[key]

    def input_size(self, view: View) -> Size:
        """The working size will do if it still gives the smallest object half of its window's pixels."""
        small = working_size(view.size)
        for model in self._models:
            heights = self._heights(model, view.size)
            if heights.size and heights[0] * small[0] / view.size[0] < 0.5 * model.height:
                return view.size
        return small

    def upload_and_detect(
        self, frames: Sequence[Array | Tensor], views: Sequence[View], device: Device
    ) -> tuple[Tensor, list[Detections]]:
        """What a GPU needs to know of the searches goes up with the frames."""
        plans = self._plans(views)
        tiles = [plan_tiles(own.regions, *own.model.weights.shape[:2]) for own in plans] if device.cuda else []
        images, there = device.stack_with_tables(frames, tiles)
        return images, self._find(images, views, plans, there, device)

    def __call__(self, images: Tensor, views: Sequence[View], device: Device) -> list[Detections]:
        return self._find(images, views, self._plans(views), [], device)

    def _find(
        self, images: Tensor, views: Sequence[View], plans: Sequence[_Plan], tiles: Sequence[Tensor], device: Device
    ) -> list[Detections]:
        foreground = None
        if self._settings.foreground:
            backgrounds, times = [view.memory.background for view in views], [view.time for view in views]
            foreground = Foreground(images, max(images.shape[2] // _THUMBNAIL, 1), backgrounds, times, device)
        scored = itertools.zip_longest(plans, self._weights, tiles)
        found = [self._windows(plan, weights, own, images, views, device) for plan, weights, own in scored]
        peaks = [
            [
                self._detect(view, own[n], foreground.weigh(n, own[n].bodies, view.size) if foreground else None)
                for own in found
            ]
            for n, view in enumerate(views)
        ]
        for n, (model, weights) in enumerate(zip(self._models, self._weights, strict=True)):
            if model.kind == "head":
                heads = refine(model, weights, images, [v.size for v in views], [own[n].boxes for own in peaks], device)
                for view, own, boxes in zip(views, peaks, heads, strict=True):
                    own[n] = own[n]._replace(boxes=head_to_body(boxes, view.calibration))
        return [self._people(*own) for own in zip(views, peaks, strict=True)]

    def _plans(self, views: Sequence[View]) -> list[_Plan]:
        return [self._plan(searches) for searches in zip(*map(self._searches, views), strict=True)]

    def _searches(self, view: View) -> list[Search]:
        """Each model's. In a gate, every scale counts that fits it, whatever the perspective."""
        whole = [self._search(model, view) for model in self._models]
        if view.gates is None:
            return whole
        every = [Search.over(model, view.size, self._heights(model, view.size)) for model in self._models]

        def within(gates: Array, _room: float) -> list[Search]:
            return [own.within(_on_heads(gates, view) if own.model.kind == "head" else gates) for own in every]

        return ration(view, within, pixels(whole)) or whole

    def _plan(self, searches: Sequence[Search]) -> _Plan:
        regions = np.concatenate([search.regions for search in searches])
        regions[:, IMAGE] = np.arange(len(searches)).repeat([search.regions.shape[0] for search in searches])
        return _Plan(searches[0].model, searches, regions)

    def _windows(
        self, plan: _Plan, weights: Tensor, tiles: Tensor | None, images: Tensor, views: Sequence[View], device: Device
    ) -> list[_Windows]:
        """Score every view's windows, and threshold them on the device."""
        model, searches, regions = plan
        scores = hog_scores(images, torch.from_numpy(regions), weights, model.bias, tiles)
        threshold = model.threshold if self._settings.threshold is None else self._settings.threshold
        above = _above(scores, threshold + _LEAST_MARGIN)
        copies = device.start_download(above), device.start_download(scores.take(above))
        places, margins = copies[0].result(), copies[1].result() - threshold
        counts = Search(model, searches[0].size, regions).grids.prod(1)
        starts = np.append(0, np.bincount(regions[:, IMAGE], counts, len(views)).cumsum()).astype(int)
        windows = []
        spans = itertools.pairwise(np.searchsorted(places, starts))
        for view, search, start, (first, last) in zip(views, searches, starts, spans, strict=False):
            best = first + (-margins[first:last]).argsort(kind="stable")[:_MOST_WINDOWS]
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

        rows = np.empty((2, heights.size))
        _choose_bands(scene.perspectives[model.kind], heights, scene.scans, rows)
        return Search.over(model, view.size, heights, rows)

    def _people(self, view: View, peaks: Sequence[_Peaks]) -> Detections:
        view.memory.scans += view.gates is None
        boxes, odds, kinds = peaks[0].boxes, peaks[0].odds, self._kinds(0, view, peaks[0].odds.size)
        for n, (found, belief, _) in enumerate(peaks[1:], 1):
            new = overlaps(found, boxes[odds > 0]).max(1, initial=0) < 0.3  # a head adds nothing to a body
            boxes, odds = np.concatenate([boxes, found[new]]), np.concatenate([odds, belief[new]])
            kinds = np.concatenate([kinds, self._kinds(n, view, new.sum())])
        volume = np.concatenate([own.windows for own in peaks]) if view.dense else None
        return Detections(boxes, expit(odds), kinds, volume, calibrated=True)

    def _kinds(self, model: int, view: View, count: int) -> Array:
        return np.full(count, kind_below_head(view.calibration) if self._models[model].kind == "head" else Kind.BODY)

    def _detect(self, view: View, windows: _Windows, evidence: Array | None) -> _Peaks:
        """Group one model's windows, given the (N,) log odds that the scene's foreground adds to each."""
        model, margins, objects, bodies = windows
        seen = _SLOPE * margins.astype(float) + (0 if evidence is None else evidence)
        perspective, odds = view.memory.perspectives[model.kind], seen.copy()
        _doubt_misfits(perspective, objects, odds)
        likely = (odds > _LEAST_WINDOW).nonzero()[0]
        spread = _HEAD_SPREAD if model.kind == "head" else 1.0
        found, peaks, mass = group(
            enlarged(objects[likely], spread) if spread > 1 else objects[likely], odds[likely], _LEAST_WINDOW
        )
        found, peaks = enlarged(found, 1 / spread) if spread > 1 else found, likely[peaks]
        belief = odds[peaks]
        _add_support(perspective, found, mass, seen[peaks], self._settings.perspective, belief)
        refit([perspective])
        kept = (belief > _LEAST_PERSON).nonzero()[0][:_MOST_PEOPLE]
        return _Peaks(found[kept], belief[kept], np.column_stack([bodies, odds])[likely] if view.dense else None)


@flat
def _choose_bands(perspective: Perspective, heights: Array, scans: int, out: Array) -> None:
    rare = bands(perspective, heights, out)
    for n in range(len(heights)):
        turn = n + 5 * (scans + 1)
        if turn % _SURVEY == 0:  # so that a wrong guess can be unlearned
            out[0, n], out[1, n] = -np.inf, np.inf
        elif (
            heights[n] < rare and turn % 3
        ):  # the smallest scales cost the most, and their neighbours see the same people
            out[0, n] = np.inf


@flat
def _doubt_misfits(perspective: Perspective, boxes: Array, odds: Array) -> None:
    for n in range(len(boxes)):
        odds[n] -= min(0.3 * max(surprise(perspective, boxes[n]) ** 2 - 1, 0.0), 5.0)


@flat
def _add_support(perspective: Perspective, boxes: Array, mass: Array, seen: Array, learn: bool, odds: Array) -> None:
    """A person sets off many neighbouring windows, and an accident of texture few. `seen` are odds by looks alone."""
    forget(perspective.people)
    for n in range(len(boxes)):
        support = 0.5 * (math.log(mass[n] / (odds[n] - _LEAST_WINDOW + 1e-6)) - 1.5)
        odds[n] += support
        if learn and seen[n] + support > _TEACHES:
            see(perspective, boxes[n])
