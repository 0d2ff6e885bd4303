"""The two stages: association of confident and then non-confident tracks, and linking of broken ones."""

import numpy as np
import torch
from torch import Tensor

from ...appearance import union
from ...appearance.histograms import Descriptor
from ...config import Config
from ...core.scan import Kind, Scan
from ...core.state import saved
from ...core.window import Window
from ...geometry.boxes import CENTRE, LEFT, LOG_HEIGHT, RIGHT, feet, heights
from ...geometry.calibration import Calibration, Pinhole
from ...geometry.heads import STATURE, head_to_body
from ...motion import constant_velocity, kalman
from ..base import BaseTracker
from ..online import SURE, Columns, Labeller, assign, neighbours, observe, unused
from .linking import HEADING, TIME, TRAIL, LinkModel

_SAMPLING = 0.2  # seconds between the appearance models and trail states that a track retains
_RIVALS = 6  # tracks in the denominator of eq. 4: the nearest ones
_UNTRACKED = 0.55  # the coefficient of someone who has no track, so that a lone track is not always certain
_LINK_COST = 5.0  # nats of eq. 5, beyond which an ended track is not continued
_VISIBLE = 7  # the fewest parts of a subset in eq. 4: on a part or two, nearly every track is the best match
_TRACKS = Columns.empty(
    mean="8,f8", covariance="8,8,f8", unit="f8", box="4,f8", model="0,0,f4", origin="6,f8", trail=f"{TRAIL},6,f8",
    seen="f8", hits="f8", rate="f8", number="i8", identity="i8",
)  # fmt: skip


class OcclusionTracker(BaseTracker):
    """An online tracker that compares people by parts, and joins tracks that occlusion broke."""

    _labeller: Labeller = saved("labels")
    _tracks: Columns = saved("tracks", _TRACKS)
    _ended: Columns = saved("lost", Columns.empty(last="6,f8", model="0,0,f4", identity="i8"))
    _linking: LinkModel = saved("linking")
    _models: dict[int, Tensor] = saved("histograms", {}, {int: torch.zeros(0, 0, 0)})  # retained, by track number

    def __init__(self, config: Config, window: Window, calibration: Calibration | None) -> None:
        super().__init__(config, window, calibration)
        self._settings = config.occlusion
        self.descriptor: Descriptor = Descriptor("LAB", "whole" if self._settings.similarity == "whole" else "nine")
        self._labeller = Labeller(window)
        self._linking = LinkModel(self._settings.memory, config.seed)

    def update(self, scan: Scan) -> None:
        tracks = self._tracks
        found = self._measure(scan)
        dt = self.window.interval
        free = torch.ones(len(found), dtype=torch.bool)
        if len(tracks):
            level = bool(self.calibration)
            tracks.mean, tracks.covariance = constant_velocity.advance(
                tracks.mean, tracks.covariance, dt, tracks.unit, level
            )
            i, j = self._associate(tracks, found)
            updated = constant_velocity.update(tracks.mean[i], tracks.covariance[i], found.value[j], found.spread[j])
            tracks.mean[i], tracks.covariance[i] = updated
            tracks.unit[i] = found.unit[j]
            tracks.seen[i] = scan.time
            tracks.box[i] = found.box[j]
            tracks.hits[i] += 1
            tracks.rate += ((tracks.seen == scan.time).double() - tracks.rate) * min(dt / self._settings.window, 0.4)
            self._labeller.mark(found.row[j], tracks.number[i], tracks.identity[i])
            due = scan.time - tracks.trail[i, -1, TIME] >= _SAMPLING - 1e-6
            self._retain(tracks, i[due], found.feature[j[due]], scan.time)
            self._promote(tracks)
            tracks = self._terminate(tracks, scan.time)
            free = unused(len(found), j)
        self._tracks = tracks + self._born(found[free & (found.confidence >= SURE)], scan.time)

    def forget_appearance(self) -> None:
        self._models = {number: retained[:0] for number, retained in self._models.items()}
        self._tracks.model[:] = self._ended.model[:] = 0

    def _measure(self, scan: Scan) -> Columns:
        """Detections of a plausible height, on the ground plane if there is one."""
        bins = self.descriptor.bins
        features = np.zeros((len(scan), bins[0], np.prod(bins[1:])), np.float32)
        if scan.features is not None:
            features = self.descriptor.histograms(scan.features, smoothing=0.1)
        found = observe(self.window, scan, feature=features)
        found.value, found.unit = found.shape, found.shape[:, LOG_HEIGHT].exp()
        found.spread = constant_velocity.scaled(found.noise, found.unit).diag_embed()
        if not self.calibration:
            return found
        boxes = np.where(scan.kinds[:, None] == Kind.HEAD, head_to_body(scan.boxes, self.calibration), scan.boxes)
        ground = self.calibration.to_ground(feet(boxes))
        nudged = [self.calibration.to_ground(feet(boxes) + step) - ground for step in ([1, 0], [0, -1])]
        jacobian = torch.from_numpy(np.stack(nudged, 2) * heights(boxes)[:, None, None])
        at_the_feet = found.noise[:, CENTRE] + found.noise[:, LOG_HEIGHT, None] * torch.tensor([0, 0.25])
        found.spread[:, CENTRE, CENTRE] = jacobian * at_the_feet[:, None] @ jacobian.mT
        found.value = torch.column_stack([torch.from_numpy(ground), found.shape[:, LOG_HEIGHT:]])
        found.unit = torch.full_like(found.unit, STATURE)
        plausible = found.spread.isfinite().flatten(1).all(1)
        if isinstance(self.calibration, Pinhole):
            statures = torch.from_numpy(self.calibration.statures(boxes))
            low, high = self._settings.heights
            doubt = found.noise[:, LOG_HEIGHT].sqrt().exp()  # the box's own error
            plausible &= (statures * doubt >= low) & (statures / doubt <= high)
        return found[plausible]

    def _similarity(self, models: Tensor, features: Tensor, i: Tensor, j: Tensor, order: Tensor) -> Tensor:
        """The log of eq. 4 for pairs (i, j). Each j's rivals are its first pairs by `order`."""
        ranked = torch.from_numpy(np.lexsort((order.numpy(), j.numpy())))
        rank = torch.empty_like(ranked)
        rank[ranked] = torch.arange(len(j)) - torch.searchsorted(j[ranked], j[ranked])
        parts, near = features.shape[1], rank < _RIVALS
        table = torch.full((len(features), _RIVALS + 1, parts), torch.nan)
        table[:, -1] = _UNTRACKED
        table[j[near], rank[near]] = (models[i[near]] * features[j[near]]).sqrt().sum(2)
        least = _VISIBLE if self._settings.similarity == "union" else parts
        posterior = union.log_posterior(table, self._settings.base, least)[j, rank.clamp(max=_RIVALS - 1)]
        blind = (features[j, 0].sum(1) == 0) | (models[i, 0].sum(1) == 0)
        return torch.where(blind, 0.0, torch.where(near, posterior, -torch.inf)).double()

    def _associate(self, tracks: Columns, found: Columns) -> tuple[Tensor, Tensor]:
        expected, spread = kalman.project(tracks.mean, tracks.covariance, constant_velocity.OBSERVED)
        i, j, square, density = neighbours(expected, spread, found.value, found.spread, self._settings.gate + 0.8)
        # Eq. 1 as a sum of logs. Position and size are in the density, here per square height.
        alike = self._similarity(tracks.model, found.feature, i, j, square).clamp(min=-12)
        gain = 8 + density + 2 * found.unit[j].log() + alike
        first = assign(i, j, gain * (tracks.identity[i] > 0))
        second = assign(i, j, gain * (tracks.identity[i] == 0) * unused(len(found), j[first])[j])
        chosen = torch.cat([first, second])
        return i[chosen], j[chosen]

    def _retain(self, tracks: Columns, rows: Tensor, features: Tensor, time: float) -> None:
        if not len(rows):
            return
        for row, number, feature in zip(rows.tolist(), tracks.number[rows].tolist(), features, strict=True):
            kept = self._models[number] = torch.cat([self._models[number], feature[None]])[-self._settings.models :]
            median = torch.from_numpy(np.sort(kept.numpy(), 0)[len(kept) // 2])
            tracks.model[row] = median / median.sum(1, keepdim=True).clamp(min=1e-9)
        newest = _state(tracks.mean[rows], tracks.unit[rows], time)
        tracks.trail[rows] = torch.cat([tracks.trail[rows, 1:], newest[:, None]], 1)
        self._linking.learn(tracks.trail[rows[tracks.identity[rows] > 0]])

    def _promote(self, tracks: Columns) -> None:
        """Make tracks confident, each as the continuation of an ended one if a link is cheap enough."""
        settings = self._settings
        ended = self._ended
        interval = self.window.interval
        enough = min(max(settings.hits, 0.3 * settings.window / interval), max(settings.window / interval, 2))
        moving = tracks.mean[:, constant_velocity.VELOCITY].norm(dim=1) > 0
        proven = (tracks.hits >= enough) & (tracks.rate >= settings.rate) & moving
        ready = (proven & (tracks.identity == 0)).nonzero()[:, 0]
        if len(ready) and len(ended) and settings.link:
            i, j = torch.cartesian_prod(torch.arange(len(ended)), ready).T
            began = tracks.origin[j].clone()
            began[:, HEADING] = tracks.mean[j, constant_velocity.VELOCITY]
            cost = self._linking.cost(ended.last[i], began)
            i, j, cost = (column[cost < _LINK_COST] for column in (i, j, cost))
            chosen = assign(i, j, _LINK_COST - cost + self._similarity(ended.model, tracks.model, i, j, cost))
            tracks.identity[j[chosen]] = ended.identity[i[chosen]]
            self._ended = ended[unused(len(ended), i[chosen])]
        for n in ready.tolist():
            tracks.identity[n] = int(tracks.identity[n]) or self._labeller.identity()
            self._labeller.show(int(tracks.number[n]), int(tracks.identity[n]))

    def _terminate(self, tracks: Columns, time: float) -> Columns:
        """End tracks unseen for too long, or unseen at the edge. Remember the confident ones that did not leave."""
        settings = self._settings
        unseen = time - tracks.seen
        confident = tracks.identity > 0
        at_edge = torch.zeros_like(confident)
        if size := self.window.size:
            at_edge = (tracks.box[:, LEFT] <= 1) | (tracks.box[:, RIGHT] >= size[1] - 2)
        coast = max(settings.coast, 1.5 * self.window.interval)
        patience = torch.where(confident & ~at_edge, coast, 0.3 * settings.coast)
        over = unseen > patience
        self._ended = self._ended[time - self._ended.last[:, TIME] < settings.memory + 2 * settings.window]
        if over.any():
            broken = tracks[over & confident & ~at_edge]
            self._ended += Columns(last=broken.trail[:, -1], model=broken.model, identity=broken.identity)
            for number in tracks.number[over].tolist():
                del self._models[number]
        return tracks[~over]

    def _born(self, found: Columns, time: float) -> Columns:
        count = len(found)
        mean, covariance = constant_velocity.start(found.value, found.spread, found.unit, bool(self.calibration))
        number = self._labeller.tracks(count)
        identity = torch.zeros(count, dtype=torch.int64)
        self._labeller.mark(found.row, number, identity)
        self._models |= dict(zip(number.tolist(), found.feature[:, None], strict=True))
        origin = _state(mean, found.unit, time)
        trail = torch.cat([origin.new_full((count, TRAIL - 1, 6), torch.nan), origin[:, None]], 1)
        born = Columns(mean=mean, covariance=covariance, origin=origin, trail=trail, number=number, identity=identity)
        born.unit, born.box, born.model = found.unit.clone(), found.box.clone(), found.feature.clone()
        born.seen, born.hits, born.rate = (mean.new_full((count,), value) for value in (time, 1, 0.5))
        return born


def _state(mean: Tensor, unit: Tensor, time: float) -> Tensor:
    return torch.column_stack([torch.full_like(unit, time), mean[:, CENTRE], mean[:, constant_velocity.VELOCITY], unit])
