"""One camera's window as a graph of nodes: runs of detections whose links are settled.

Settling keeps the graph about as large as the crowd, whatever the detection rate, and leaves the
sampler's effort to the links that are in doubt.
"""

import math
from typing import Annotated, Any

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.simd import LANES
from torchtrack_kernels.structs import Struct, struct

from ...config import Config, McmcSettings, record
from ...config.tables import WIDER
from ...core.state import Fields, Saved, saved
from ...core.table import Table
from ...core.window import SPEED, Window
from ...motion.box_egomotion import BoxEgomotion
from ...motion.courses import priors_of
from ...motion.flow.bundles import Bundles
from ...motion.history import NO_BUNDLES
from ...scene.dynamics import Dynamics
from ...scene.passages import Passages

# `first` and `last` number rows of the observation table. `previous` is a node, or -1. A node is
# `open` while its way in may still change. `weight` is how much its appearance is worth.
NODE = np.dtype(
    [
        ("first", "i8"),
        ("last", "i8"),
        ("scans", "i8", 2),
        ("times", "f8", 2),
        ("count", "f8"),
        ("unary", "f8", 2),
        ("weight", "f8"),
        ("previous", "i8"),
        ("kind", "i8"),
        ("identity", "i8"),
        ("label", "i8"),  # the identity that its rows carry...
        ("labelled", "i8"),  # ...up to this row
        ("open", "i8"),
    ]
)
# What is worked out of a node for one scan. A last axis of types is for a person, and for a false positive.
WEIGHED = np.dtype(
    [
        ("active", "i8"),  # its way in may change with this scan
        ("ends", "i8", 2),  # where its first and last observation are in the table; -1 for an end that is not in play
        ("odds", "f8", 3),  # of the passages there: entering at the first, and leaving or hiding at the last
        ("unary", "f4", 2),  # nats for each type
        ("start", "f4", 2),  # nats for starting a track of each type at it
        ("seen", "f8", 2),  # the weights of its `looks`
        ("margin", "f8"),  # by which its link beats the best alternative
    ]
)
_SAME, _BELIEF = 0.7, 10  # at first, one person's similarity is this and different people's is 0, by so many pairs


@struct
class Cue(Saved, Struct):
    """One kind of appearance vector, in a node's features from column `start` on. It has no columns until it is seen.

    Two people are compared by how they differ from the camera's usual look, which is mostly background and dark coats.
    """

    name: str = saved("name", "")
    start: int = saved("start", 0)
    usual: Annotated[Array, np.float32, 0] = saved("usual", np.zeros(0, np.float32))  # padded to whole SIMD vectors
    seen: float = saved("seen", 0.0)  # how many detections that is the mean of
    # Of similarity, and its count: for different people, and for one person.
    sums: Annotated[Array, float, 2, 2] = saved("sums", _BELIEF * np.array([[0, 1], [_SAME, 1]]))
    vectors: Annotated[Array, np.float32, 0, 0]  # of the latest scan, by `source`; none if it has no pixels
    parts: int  # if these are counts, how many histograms each holds

    def __init__(self, name: str = "", start: int = 0, length: int = 0) -> None:
        self.name, self.start, self.usual = name, start, np.zeros(-(-length // LANES) * LANES, np.float32)


@struct
class Graph(Saved, Struct):
    """All that the passes of `mcmc` know of one camera."""

    window: Window
    bundles: Bundles
    has_flow: bool
    options: Annotated[Array, record(McmcSettings()).dtype, 1]
    mixed: bool  # it tracks more than one class
    seed: int

    nodes: Annotated[Table, NODE, 0]
    features: Annotated[Table, np.float32, 0, 0]  # (nodes, D): the cues side by side, times the node's weight
    colour: Cue
    embedding: Cue
    issued: int = saved("identities", 0)
    revised: float = saved("revised", -math.inf)  # when the whole window last was
    egomotion: BoxEgomotion = saved("camera_motion", BoxEgomotion())
    dynamics: Dynamics
    passages: Passages
    priors: Annotated[Array, float, SPEED + 1, 4]
    motion: Annotated[Array, float, SPEED + 1, 4]  # those times what has been learned, as `motion.courses` takes it

    # For one scan. The arrays have a row for each node, and some to spare.
    added: int  # nodes
    steps: int  # proposals; 0 if the hypothesis is only to be improved greedily
    changed: int  # the first observation whose course has to be followed again
    place: int  # among the cameras of the sampler's launch
    weighed: Annotated[Array, WEIGHED, 0]
    candidates: Annotated[Array, np.int32, 0, 0]  # (N, K): the nodes that each may follow, or -1
    densities: Annotated[Array, float, 0, 0]  # (N, K): of following each, by motion and flow, in nats
    links: Annotated[Array, np.float32, 0, 0, 2]  # (N, K, types): nats for following each, all told
    looks: Annotated[Array, np.float32, 2, 0, 0]  # (2, N, D): features summed with the track's future, and its past

    def __init__(self, config: Config, window: Window) -> None:
        self.window, self.bundles = window, NO_BUNDLES
        self.mixed, self.seed = len(config.classes or ()) > 1, config.seed * 0x9E3779B1 & 0x7FFFFFFF
        self.nodes = Table(window.pools[NODE])
        self.colour, self.embedding = Cue(), Cue()
        self.dynamics, self.passages = Dynamics(), Passages()
        self.motion = np.zeros((SPEED + 1, 4))
        self.adopt_settings(config.mcmc)
        self._set_features(np.zeros((0, 0), np.float32))

    def adopt_settings(self, settings: McmcSettings) -> None:
        """Go by these from the next scan on."""
        self.settings, self.options = settings, record(settings)
        diffusion, acceleration, speed = settings.diffusion, settings.acceleration, settings.speed
        self.priors = priors_of(
            (*diffusion, WIDER * diffusion[-1]), (*acceleration, acceleration[-1]), (*speed, speed[-1])
        )

    def reserve(self, count: int) -> None:
        """Make room for a scan of `count` detections."""
        self.window.observations.reserve(count)
        self.nodes.reserve(count)
        self.features.reserve(count)
        if (wanted := self.nodes.stop - self.nodes.start + count) > self.weighed.size:
            self._make_work(wanted * 3 // 2)

    def show(self, name: str, vectors: Array, parts: int = 0) -> None:
        """Give a cue the (N, length) vectors of the latest scan. It is set up when it first appears."""
        cue = getattr(self, name)
        if not cue.name:
            setattr(self, name, cue := Cue(name, self.features.rows.shape[1], vectors.shape[1]))
            self._set_features(np.pad(self.features.rows, [(0, 0), (0, len(cue.usual))]))
        if vectors.shape[1] > cue.usual.size:
            raise ValueError(f"the {name} has {vectors.shape[1]} values, and had at most {cue.usual.size} before")
        cue.vectors, cue.parts = vectors, parts

    def forget_appearance(self) -> None:
        """Let the next scans alone say how people look, and what is usual."""
        self.features.rows[:] = self.nodes.rows["weight"] = self.colour.seen = self.embedding.seen = 0

    def _set_features(self, rows: Array) -> None:
        self.features = Table(self.window.pools[np.dtype(("f4", rows.shape[1:]))])
        self.features.fill(rows)
        self._make_work(len(rows))

    def _make_work(self, room: int) -> None:
        shape = room, self.settings.candidates
        self.weighed, self.candidates = np.zeros(room, WEIGHED), np.zeros(shape, np.int32)
        self.densities, self.links = np.zeros(shape), np.zeros((*shape, 2), np.float32)
        self.looks = np.zeros((2, room, self.features.rows.shape[1]), np.float32)

    def _model(self) -> dict[str, Any]:
        return {} if self.settings.paper else {"dynamics": self.dynamics, "passages": self.passages}

    def _known(self) -> dict[str, Any]:
        cues = sorted((cue for cue in (self.colour, self.embedding) if cue.name), key=lambda cue: cue.start)
        own = {"nodes": self.nodes.rows, "appearance": self.features.rows, "cues": cues}
        return super()._known() | own | {"model": self._model() or Saved()}

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        self.nodes.fill(fields.take("nodes", self.nodes.rows))
        self._set_features(fields.take("appearance", self.features.rows))
        for cue in fields.take("cues", [Cue()]):
            setattr(self, {"colour": "colour", "embedding": "embedding"}[cue.name], cue)
        fields.take("model", self._model())
