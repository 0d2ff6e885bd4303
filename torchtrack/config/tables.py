"""The tables of a config file. Times are seconds, and distances are multiples of a person's height.

A tuple of three is (x, y, log height); a tuple of four adds log width.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ..core.errors import InputError
from .spellings import positive, within

Three = tuple[float, float, float]
Four = tuple[float, float, float, float]
Layout = Literal[
    "yolox", "yolox-decoded", "yolov5", "yolov6", "ultralytics", "ultralytics-obb", "end-to-end", "rt-detr", "mmdeploy"
]


@dataclass(frozen=True)
class FlowSettings:
    """`[flow]`: which corners are followed between detections, and when they count as lost."""

    enabled: bool = True
    seconds: float = positive(4.0, 30)  # how far a corner is followed, each way
    columns: int = within(3, 1, 8)  # the grid of corners on a detection
    rows: int = within(5, 1, 8)
    width: float = positive(0.55, 1)  # the share of the box that the grid covers
    top: float = within(0.05, 0, 1)
    bottom: float = within(0.6, 0, 1)
    height: float = positive(70.0)  # pixels; people are tracked on the level where they are 1 to 2 times this tall
    levels: int = within(2, 1, 5)
    window: int = within(9, 3, 15)  # pixels, odd
    tolerance: float = within(1.0)  # pixels, forward-backward
    residual: float = positive(20.0)  # grey levels
    stray: float = positive(0.15)
    quorum: int = within(3, 1, 64)
    refresh: float = within(0.25)  # a detection shares the corners of one this recent
    overlap: float = within(0.45, 0, 1)  # what counts as the same person when sharing or handing over
    handover: int = within(1, 0, 100)  # corners stop after this many newer sets take over; 0 for never
    camera_motion: bool = True


@dataclass(frozen=True)
class OutputSettings:
    """`[output]`: the smoother that turns any tracker's labels into a box for every frame."""

    diffusion: Four = within((0.001, 0.0005, 0.0005, 0.002))
    acceleration: Four = positive((0.04, 0.004, 0.001, 0.001))
    speed: Four = positive((0.3, 0.02, 0.01, 0.01))
    drift: float = positive(0.002)  # variance of flow per second
    spread: float = positive(0.12)  # how far a corner may miss the next detection and still count
    context: float = within(1.0)  # detections this far from a frame inform it
    max_gap: float = within(3.0, 0, 60)  # longer gaps in a track are left empty
    reach: float = within(0.25)  # a track extends this far towards a scan that did not see it...
    follow: float = within(0.15)  # ...this far past such a scan while flow holds...
    coast: float = within(0.0)  # ...and this far without flow
    live_coast: float = within(0.2)  # the same, where the future is not yet known
    inside: float = within(0.7, 0, 1)  # the share of an extended box that must be in the frame
    aspect: float = positive(0.38)  # width over height of a typical body
    aspect_pull: float = within(0.3, 0, 1)


@dataclass(frozen=True)
class McmcSettings:
    """`[mcmc]`: the default tracker. Equations are Benfold and Reid's."""

    noise: Four = positive((0.03, 0.035, 0.06, 0.12))  # standard deviation of a detection
    diffusion: Three = positive((0.003, 0.002, 0.002))
    acceleration: Three = within((0.08, 0.02, 0.003))
    speed: Three = positive((0.5, 0.04, 0.015))
    drift: float = positive(0.002)
    survival: float = positive(0.5, 0.999)
    tails: float = within(8.0, 1)
    false_scale: float = positive(0.01)
    flow_velocity: float = within(0.03)  # variance of the velocity that flow measures at a detection
    history: float = within(1.5)  # of a track, filtered to get its velocity; 0 for the paper's first-order model
    weak_noise: float = within(4.0)  # extra variance at confidence 0
    hidden_noise: float = within(4.0)  # extra variance for a box that a nearer one covers
    learn_noise: bool = True
    birth: float = within(1.0, -100, 100)  # the cost of starting a track
    track_cost: float = within(1.5, -100, 100)  # what a pedestrian's track costs over a false one
    gap_cost: float = within(1.3)  # times the log of the scans missed
    min_confidence: float = within(0.15, 0, 1)
    threshold: float = positive(0.55, 0.999)  # the confidence that is no evidence either way
    evidence_time: float = positive(0.3)  # detections closer in time than this count as one opinion
    persistence: float = within(1.0)  # per such opinion, how much more a person is seen again than clutter
    appearance: float = within(6.0)
    likeness: float = within(0.6, 0, 1)  # where the balance lies, from different people's similarity to one person's
    embedding: float = within(12.0)
    window: float = positive(6.0, 120)
    memory: float = positive(10.0, 300)  # how long a lost person can be relinked
    max_speed: float = positive(3.0)
    settle: float = within(4.0)  # a link this much better than its rivals is final; 0 keeps all open
    patience: float = within(1.0)
    revise: float = within(0.2)  # the time between revisions of the whole window
    candidates: int = within(6, 1, 32)
    sweeps: float = within(4.0)  # proposals per candidate link, per scan
    chains: int = within(1, 1, 64)
    box_camera_motion: bool = True
    paper: bool = False  # eq. 2, 6, 9 and 15 to 17 in place of `birth`, `gap_cost` and confidence
    scale_prior: tuple[float, float] = positive((4.8, 0.6))  # eq. 6: mean and deviation of log height
    moving: Four = positive((0.1, 0.1, 0.15, 0.65))  # eq. 16
    still: Four = positive((0.7, 0.15, 0.1, 0.05))  # eq. 17


@dataclass(frozen=True)
class TrackletSettings:
    """`[tracklets]`: Yu, Farin and Schiele's tracker."""

    length: int = within(3, 1, 30)  # scans
    max_speed: float = positive(1.6)
    threshold: float = within(-1.6, -100, 100)  # on a tracklet's mean log likelihood ratio
    spread: float = positive(0.1)  # of g in eq. 7
    signal: float = positive(40.0)  # the peak of c_2 g in eq. 8
    detection_rate: float = positive(0.1, 1)
    acceleration: float = positive(0.08)  # sigma_m of eq. 9, for the shortest track
    track_cost: float = within(5.0)
    gap_cost: float = within(0.5)
    window: float = positive(4.0, 60)
    max_gap: float = positive(2.0)
    min_confidence: float = within(0.2, 0, 1)
    sweeps: float = within(12.0)  # proposals per state in the window, per second


@dataclass(frozen=True)
class ImmSettings:
    """`[imm]`: Jiang, Huynh, Moran and Challa's tracker."""

    strategy: Literal["val", "ttl"] = "val"
    gate: float = positive(3.0)  # standard deviations, for VAL
    weight: float = within(0.8, 0, 1)  # alpha of eq. 11, for TTL
    threshold: float = within(0.7, 0, 1)
    sigma: float = positive(0.15)  # of eq. 6
    coast: float = positive(1.5)
    confirm: float = within(0.3)
    min_confidence: float = within(0.35, 0, 1)


@dataclass(frozen=True)
class MhtSettings:
    """`[mht]`: Keaikitse, Brink and Govender's tracker."""

    new_rate: float = positive(0.02)  # lambda_0, per second and square height
    false_rate: float = positive(0.1)  # lambda_N, per scan and square height
    detection: float = positive(0.8, 0.999)  # the chance that a scan sees a person; gives lambda_s
    lifetime: float = positive(10.0)  # tau_0
    gate: float = positive(3.7)
    depth: int = within(4, 1, 10)  # scans before a choice is final
    leaves: int = within(6, 1, 100)  # per tree
    coast: float = positive(0.8)
    confirm: float = within(3.0)  # score
    reidentify: bool = True
    memory: float = positive(8.0, 300)
    max_speed: float = positive(1.3)
    nu: float = positive(0.2, 0.999)
    min_confidence: float = within(0.35, 0, 1)


@dataclass(frozen=True)
class OcclusionSettings:
    """`[occlusion]`: McLaughlin, Martinez del Rincon and Miller's tracker."""

    similarity: Literal["union", "product", "whole"] = "union"
    heights: tuple[float, float] = positive((1.4, 2.0))  # metres
    gate: float = positive(3.7)  # lambda, in standard deviations
    hits: int = within(3, 1, 1000)  # alpha
    window: float = positive(1.0)  # beta
    rate: float = within(0.45, 0, 1)  # gamma
    coast: float = positive(1.0)
    models: int = within(25, 1, 200)  # eta
    base: float = within(1000.0, 1.001, 1e30)  # M of eq. 3
    link: bool = True
    memory: float = positive(3.0, 300)  # zeta
    min_confidence: float = within(0.15, 0, 1)


@dataclass(frozen=True)
class InputSettings:
    """`[embedding]`, and part of `[detection]`: what a network wants its pixels to be. Unset keys are worked out."""

    colour: Literal["rgb", "bgr"] | None = None
    normalisation: Literal["raw", "unit", "imagenet"] | None = None
    mean: Three | None = within(None, 0, 255)  # grey levels, in the network's own order of channels
    std: Three | None = positive(None, 255)

    def __post_init__(self) -> None:
        if (self.mean is None) != (self.std is None) or (self.mean and self.normalisation):
            raise InputError("give either a normalisation, or both mean and std")
        if self.mean and self.std and 0 < max(self.mean) < 1 and max(self.std) < 1:
            raise InputError("mean and std are in grey levels from 0 to 255; multiply them by 255")


@dataclass(frozen=True)
class DetectorSettings(InputSettings):
    """`[detection]`: what a detector looks for, and what it may assume of the scene."""

    min_height: float | None = positive(None)  # pixels; a tenth of the frame if not given
    max_height: float | None = positive(None)
    threshold: float | None = within(None, -1e6)  # on the detector's own scale
    scale_step: float = within(1.1, 1.01, 2)
    perspective: bool = True
    foreground: bool = True
    context: bool = True  # judge a box by the others: its overlap with them, its size and its perspective
    boxes: Literal["body", "head"] | None = None  # what the detections are; by default, told from class and shape
    names: tuple[str, ...] | None = None  # of the classes, in order, where the detector does not say
    layout: Layout | None = None  # of an ONNX network's output
    size: tuple[int, int] | None = within(None, 32, 8192)  # height and width, for a network that takes any


@functools.lru_cache(maxsize=256)
def record(settings: Any) -> np.ndarray:
    """A table's numbers as a one-row structured array, which compiled code can read by name."""
    values = {name: value for name, value in dataclasses.asdict(settings).items() if not isinstance(value, str)}
    row = tuple(math.nan if value is None else value for value in values.values())
    return np.array([row], [(name, "f8", np.shape(value)) for name, value in values.items()])
