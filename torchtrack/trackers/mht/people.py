"""Identities that outlast tracks: an appearance model per person, merges, splits and re-identification."""

import numpy as np
import torch
from torch import Tensor

from ...appearance import svm
from ...config import MhtSettings
from ...core.state import Saved, saved
from ...geometry.boxes import CENTRE, LOG_HEIGHT, from_shapes, overlaps
from ...motion.constant_velocity import SHAPE
from ..online import Columns, Labeller, assign

_TRAINING = 0.15  # seconds between samples
_RECOGNISED = 0.8  # the share of its offset that a machine's response must reach...
_SOON, _LATER = 2.0, 0.05  # ...within these seconds, and how much more for each second after them
_PEOPLE = Columns.empty(
    identity="i8", tree="i8", carrier="i8", shape="4,f8", group="2,f8", seen="f8", placed="f8", trained="f8",
    vectors="0,0,f4", alphas="0,f4", offset="f4", samples="f4",
)  # fmt: skip


class People(Saved):
    """Each person is on a tree, or lost. One lost inside another's box is `carried` along by that tree."""

    _people: Columns = saved("people", _PEOPLE)
    abandoned: Tensor = saved("abandoned", torch.zeros(0, dtype=torch.int64))  # trees whose person is on another

    def __init__(self, settings: MhtSettings, labeller: Labeller) -> None:
        self._settings = settings
        self._labeller = labeller

    def update(self, tracks: Columns, time: float) -> Tensor:
        """Take the confirmed tracks of the best hypothesis, and return their identities."""
        if not len(tracks) and not len(self._people):
            return torch.zeros(0, dtype=torch.int64)
        boxes = from_shapes(tracks.mean[:, SHAPE].numpy())
        if len(self._people):
            self._lose(tracks, boxes, time)
        known = self._people.tree
        new = (~torch.isin(tracks.tree, known)).nonzero()[:, 0]
        owner = dict(zip(known.tolist(), range(len(known)), strict=True))
        if len(new) and len(self._people) and self._settings.reidentify:
            new = self._reidentify(tracks, new, time)
        self._enrol(tracks[new])
        people = self._people
        if not len(tracks):
            return torch.zeros(0, dtype=torch.int64)
        # A coasting tree whose person has turned up on another keeps their name for its past, and ends.
        self.abandoned = tracks.tree[~torch.isin(tracks.tree, people.tree)]
        owner |= zip(people.tree.tolist(), range(len(people)), strict=True)
        row = torch.tensor([owner[tree] for tree in tracks.tree.tolist()])
        seen = tracks.seen == time
        people.shape[row[seen]] = tracks.mean[seen, SHAPE]
        people.seen[row[seen]] = time
        people.placed[row[seen]] = time
        # A box that touches another holds two people's colours, and would corrupt the model.
        alone = torch.from_numpy((overlaps(boxes, boxes) > 0.1).sum(1) == 1) & ~torch.isin(tracks.tree, people.carrier)
        due = seen & (alone | (people.samples[row] == 0)) & (time - people.trained[row] >= _TRAINING)
        if len(at := row[due]):
            machines = people.vectors[at], people.alphas[at], people.offset[at], people.samples[at]
            learned = svm.learn(*machines, tracks.feature[due], self._settings.nu)
            people.vectors[at], people.alphas[at], people.offset[at], people.samples[at] = learned
            people.trained[at] = time
        return people.identity[row]

    def forget_appearance(self) -> None:
        """Start everyone's machine again."""
        self._people.alphas[:] = self._people.samples[:] = 0

    def _lose(self, tracks: Columns, boxes: np.ndarray, time: float) -> None:
        people = self._people
        lost = ((people.tree > 0) & ~torch.isin(people.tree, tracks.tree)).nonzero()[:, 0]
        if len(lost) and len(tracks):  # a merge: any number of people can join any number of groups
            share, group = torch.from_numpy(overlaps(from_shapes(people.shape[lost].numpy()), boxes)).max(1)
            people.carrier[lost] = torch.where(share > 0.1, tracks.tree[group], 0)
        people.tree[lost] = 0
        rider, group = (people.carrier[:, None] == tracks.tree).nonzero().T
        people.group[rider], people.placed[rider] = tracks.mean[group, CENTRE], time
        self._people = people[(people.tree > 0) | (time - people.seen <= self._settings.memory)]

    def _response(self, people: Tensor, features: Tensor) -> Tensor:
        """1 on the edge of a machine's class; without pixels, just enough to pass."""
        table = self._people
        response = svm.response(table.vectors[people], table.alphas[people], features)
        ratio = (response / table.offset[people].clamp(min=1e-3)).clamp(max=1.2)
        return torch.where(features.any(-1) & (table.samples[people] > 0), ratio, _RECOGNISED + 0.1).double()

    def _reidentify(self, tracks: Columns, new: Tensor, time: float) -> Tensor:
        """Give new tracks to lost or coasting people who look like them and could have got there. Returns the rest."""
        people = self._people
        i, j = torch.cartesian_prod((people.seen < time).nonzero()[:, 0], new).view(-1, 2).T
        unit = people.shape[i, LOG_HEIGHT].exp()
        gap = tracks.born[j] - people.seen[i]
        speed = self._settings.max_speed
        from_self = (tracks.origin[j, CENTRE] - people.shape[i, CENTRE]).norm(dim=1) / unit
        from_group = (tracks.mean[j, CENTRE] - people.group[i]).norm(dim=1) / unit
        walked = from_self / (0.5 + speed * gap.clamp(min=0))
        carried = from_group / (1.2 + speed * (time - people.placed[i]))
        strain = torch.where(people.carrier[i] > 0, torch.minimum(walked, carried), walked)
        growth = (tracks.origin[j, LOG_HEIGHT] - people.shape[i, LOG_HEIGHT]).abs()
        possible = (gap > -0.2) & (strain < 1) & (growth < 0.3 + 0.1 * gap)
        i, j = i[possible], j[possible]
        needed = (_RECOGNISED + 0.2 * strain + _LATER * (gap - _SOON).clamp(min=0))[possible]
        chosen = assign(i, j, self._response(i, tracks.feature[j]) - needed)
        for person, track in zip(i[chosen].tolist(), j[chosen].tolist(), strict=True):
            born, carrier = float(tracks.born[track]), int(people.carrier[person])
            people.tree[person], people.carrier[person] = tracks.tree[track], 0
            pair = [person]
            if carrier and (holder := people.tree == carrier).any():  # a split: who left, and who stayed?
                other = int(holder.int().argmax())
                stayed = int((tracks.tree == carrier).int().argmax())
                fit = self._response(torch.tensor([[person], [other]]), tracks.feature[[track, stayed]][None])
                if fit[0, 1] + fit[1, 0] > fit[0, 0] + fit[1, 1] + 0.1:
                    pair.append(other)
                    people.tree[pair] = people.tree[pair[::-1]]
            for n in pair:
                self._labeller.show(int(people.tree[n]), int(people.identity[n]), born)
        return new[~torch.isin(tracks.tree[new], people.tree)]

    def _enrol(self, tracks: Columns) -> None:
        if not (count := len(tracks)):
            return
        identities = [self._labeller.identity() for _ in range(count)]
        for tree, identity in zip(tracks.tree.tolist(), identities, strict=True):
            self._labeller.show(tree, identity)
        self._people += Columns(
            identity=torch.tensor(identities), tree=tracks.tree.clone(), carrier=torch.zeros_like(tracks.tree),
            shape=tracks.mean[:, SHAPE].clone(), group=tracks.mean[:, CENTRE].clone(), seen=tracks.seen.clone(),
            placed=tracks.seen.clone(), trained=tracks.seen - 1, **svm.untrained(count, tracks.feature.shape[1]),
        )  # fmt: skip
