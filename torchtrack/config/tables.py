"""The tables of a config file. Times are seconds, and distances are multiples of a person's height.

A tuple of three is (x, y, log height); a tuple of four adds log width.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import StrictBool

from ..core.errors import InputError
from ..core.priors import HABIT, MOMENT
from ..geometry.boxes import BODY_ASPECT
from .checking import Amount, Positive, Share, positive, within

T = TypeVar("T")
Two = tuple[T, T]
Three = tuple[T, T, T]
Four = tuple[T, T, T, T]
Layout = Literal[
    "yolox", "yolox-decoded", "yolov5", "yolov6", "ultralytics", "ultralytics-obb", "end-to-end", "rt-detr", "mmdeploy",
    "detr", "rf-detr", "d-fine", "yolo-nas", "yolov7",
]  # fmt: skip

# The priors of a walker's motion, for x, y and log height. Log width takes the height's, but for its diffusion.
_WANDER, _SPEED = 0.002, (0.5, 0.04, 0.015)
_ACCELERATION = (_SPEED[0] / HABIT, _SPEED[1] / HABIT, _SPEED[2] / HABIT)
_EDGE = 0.03  # the deviation of a box's centre. If its edges err apart, that of its height and width is twice as much
WIDER = BODY_ASPECT**-2  # all edges wander alike, so the diffusion of log width is this many times that of log height


@dataclass(frozen=True)
class FlowSettings:
    """`[flow]`: which corners are followed between detections, and when they count as lost."""

    enabled: StrictBool = True
    seconds: Annotated[float, positive(30)] = 4.0  # how far a corner is followed, each way
    rate: Positive = 12.0  # frames a second that are followed, at least; all of them while the motion is fast
    columns: Annotated[int, within(1, 8)] = 3  # the grid of corners on a detection
    rows: Annotated[int, within(1, 8)] = 5
    width: Annotated[float, positive(1)] = 0.55  # the share of the box that the grid covers
    top: Share = 0.05
    bottom: Share = 0.6
    height: Positive = 70.0  # pixels; people are tracked on the level where they are 1 to 2 times this tall
    levels: Annotated[int, within(1, 5)] = 2
    window: Annotated[int, within(3, 15)] = 9  # pixels, odd
    tolerance: Amount = 1.0  # pixels, forward-backward
    residual: Positive = 20.0  # grey levels
    stray: Positive = 0.15
    quorum: Annotated[int, within(1, 64)] = 3
    refresh: Amount = 0.25  # a detection shares the corners of one this recent
    overlap: Share = 0.45  # what counts as the same person when sharing or handing over
    handover: Annotated[int, within(0, 100)] = 1  # corners stop after this many newer sets take over; 0 for never
    camera_motion: StrictBool = True


@dataclass(frozen=True)
class OutputSettings:
    """`[output]`: the smoother that turns any tracker's labels into a box for every frame."""

    # Half of what the tracker takes for diffusion is the detector's slow error.
    diffusion: Four[Amount] = (_WANDER / 2, _WANDER / 2, _WANDER / 2, WIDER * _WANDER / 2)
    acceleration: Four[Positive] = (*_ACCELERATION, _ACCELERATION[-1])
    speed: Four[Positive] = (*_SPEED, _SPEED[-1])
    drift: Positive = _WANDER / 2  # variance of flow per second
    spread: Positive = 0.12  # how far a corner may miss the next detection and still count
    context: Amount = HABIT  # detections this far from a frame inform it
    max_gap: Annotated[float, within(0, 60)] = 4.0  # longer gaps in a track are left empty
    reach: Amount | None = None  # a track extends this far towards a scan that did not see it; by default halfway...
    follow: Amount = 0.0  # ...this far past such a scan while flow holds...
    coast: Amount = 0.0  # ...and this far in any case
    live_coast: Amount = 0.35  # where the future is not yet known, it is shown this long after a scan has missed it
    inside: Share = 0.6  # the share of an extended box that must be in the frame
    aspect: Positive = BODY_ASPECT  # width over height of a typical body
    aspect_pull: Share = 0.3


@dataclass(frozen=True)
class McmcSettings:
    """`[mcmc]`: the default tracker. Equations are Benfold and Reid's."""

    noise: Four[Positive] = (_EDGE, _EDGE, 2 * _EDGE, 2 * _EDGE / BODY_ASPECT)  # a detection's standard deviation
    diffusion: Three[Positive] = (_WANDER, _WANDER, _WANDER)
    acceleration: Three[Amount] = _ACCELERATION
    speed: Three[Positive] = _SPEED
    drift: Positive = _WANDER
    survival: Annotated[float, positive(0.999)] = 0.5
    tails: Annotated[float, within(1)] = 5.0
    false_scale: Positive = 0.01
    flow_velocity: Amount = 0.015  # variance of the velocity that flow measures at a detection
    history: Amount = 2.0  # how far along a track a link is judged; 0 for the paper's first-order model
    weak_noise: Amount = 0.0  # extra variance at confidence 0; it has gained nothing on any set
    hidden_noise: Amount = 4.0  # extra variance for a box that a nearer one covers
    learn_noise: StrictBool = True  # and motion: `noise`, `diffusion` and `acceleration` are then priors
    birth: Annotated[float, within(-100, 100)] = 1.0  # the cost of starting a track, on top of what its place says
    track_cost: Annotated[float, within(-100, 100)] = 1.0  # what a pedestrian's track costs over a false one
    gap_cost: Amount = 1.3  # the power by which long gaps are rarer behind people than behind the scenery
    min_confidence: Share = 0.15
    threshold: Annotated[float, positive(0.999)] = 0.6  # the confidence that is no evidence either way
    evidence_time: Positive = MOMENT  # detections closer in time than this count as one opinion
    persistence: Amount = 1.0  # per such opinion, how much more a person is seen again than clutter
    appearance: Amount = 10.0
    likeness: Share = 0.45  # where the balance lies, from different people's similarity to one person's
    embedding: Amount = 12.0
    window: Annotated[float, positive(120)] = 6.0
    memory: Annotated[float, positive(300)] = 10.0  # how long a lost person can be relinked
    max_speed: Positive = 3.0  # of the published model
    settle: Amount = 10.0  # a link this much better than its rivals is final; 0 keeps all open
    patience: Amount = 1.0
    revise: Amount = 0.2  # the time between revisions of the whole window
    candidates: Annotated[int, within(1, 32)] = 8
    sweeps: Amount = 2.0  # proposals per candidate link, per scan
    chains: Annotated[int, within(1, 64)] = 1
    box_camera_motion: StrictBool = True
    paper: StrictBool = False  # eq. 2, 6, 9 and 15 to 17 in place of `birth`, `gap_cost` and confidence
    scale_prior: Two[Positive] = (4.8, 0.6)  # eq. 6: mean and deviation of log height
    moving: Four[Positive] = (0.1, 0.1, 0.15, 0.65)  # eq. 16
    still: Four[Positive] = (0.7, 0.15, 0.1, 0.05)  # eq. 17


@dataclass(frozen=True)
class TrackletSettings:
    """`[tracklets]`: Yu, Farin and Schiele's tracker."""

    length: Annotated[int, within(1, 30)] = 3  # scans
    max_speed: Positive = 1.6
    threshold: Annotated[float, within(-100, 100)] = -1.6  # on a tracklet's mean log likelihood ratio
    spread: Positive = 0.1  # of g in eq. 7
    signal: Positive = 40.0  # the peak of c_2 g in eq. 8
    detection_rate: Annotated[float, positive(1)] = 0.1
    acceleration: Positive = 0.08  # sigma_m of eq. 9, for the shortest track
    track_cost: Amount = 5.0
    gap_cost: Amount = 0.5
    window: Annotated[float, positive(60)] = 4.0
    max_gap: Positive = 2.0
    min_confidence: Share = 0.2
    sweeps: Amount = 12.0  # proposals per state in the window, per second


@dataclass(frozen=True)
class ImmSettings:
    """`[imm]`: Jiang, Huynh, Moran and Challa's tracker."""

    strategy: Literal["val", "ttl"] = "val"
    gate: Positive = 3.0  # standard deviations, for VAL
    weight: Share = 0.8  # alpha of eq. 11, for TTL
    threshold: Share = 0.7
    sigma: Positive = 0.15  # of eq. 6
    coast: Positive = 1.5
    confirm: Amount = 0.3
    min_confidence: Share = 0.35


@dataclass(frozen=True)
class MhtSettings:
    """`[mht]`: Keaikitse, Brink and Govender's tracker."""

    new_rate: Positive = 0.02  # lambda_0, per second and square height
    false_rate: Positive = 0.1  # lambda_N, per scan and square height
    detection: Annotated[float, positive(0.999)] = 0.8  # the chance that a scan sees a person; gives lambda_s
    lifetime: Positive = 10.0  # tau_0
    gate: Positive = 3.7
    depth: Annotated[int, within(1, 10)] = 4  # scans before a choice is final
    leaves: Annotated[int, within(1, 100)] = 6  # per tree
    coast: Positive = 0.8
    confirm: Amount = 3.0  # score
    reidentify: StrictBool = True
    memory: Annotated[float, positive(300)] = 8.0
    max_speed: Positive = 1.3
    nu: Annotated[float, positive(0.999)] = 0.2
    min_confidence: Share = 0.35


@dataclass(frozen=True)
class OcclusionSettings:
    """`[occlusion]`: McLaughlin, Martinez del Rincon and Miller's tracker."""

    similarity: Literal["union", "product", "whole"] = "union"
    heights: Two[Positive] = (1.4, 2.0)  # metres
    gate: Positive = 3.7  # lambda, in standard deviations
    hits: Annotated[int, within(1, 1000)] = 3  # alpha
    window: Positive = 1.0  # beta
    rate: Share = 0.45  # gamma
    coast: Positive = 1.0
    models: Annotated[int, within(1, 200)] = 25  # eta
    base: Annotated[float, within(1.001, 1e30)] = 1000.0  # M of eq. 3
    link: StrictBool = True
    memory: Annotated[float, positive(300)] = 3.0  # zeta
    min_confidence: Share = 0.15


@dataclass(frozen=True)
class InputSettings:
    """`[embedding]`, and part of `[detection]`: what a network wants its pixels to be. Unset keys are worked out."""

    colour: Literal["rgb", "bgr"] | None = None
    normalisation: Literal["raw", "unit", "imagenet"] | None = None
    mean: Three[Annotated[float, within(0, 255)]] | None = None  # grey levels, in the network's own order of channels
    std: Three[Annotated[float, positive(255)]] | None = None

    def __post_init__(self) -> None:
        if (self.mean is None) != (self.std is None) or (self.mean and self.normalisation):
            raise InputError("give either a normalisation, or both mean and std")
        if self.mean and self.std and 0 < max(self.mean) < 1 and max(self.std) < 1:
            raise InputError("mean and std are in grey levels from 0 to 255; multiply them by 255")


@dataclass(frozen=True)
class DetectorSettings(InputSettings):
    """`[detection]`: what a detector looks for, and what it may assume of the scene."""

    min_height: Positive | None = None  # pixels; a tenth of the frame if not given
    max_height: Positive | None = None
    threshold: Annotated[float, within(-1e6)] | None = None  # on the detector's own scale
    scale_step: Annotated[float, within(1.01, 2)] = 1.1
    perspective: StrictBool = True
    foreground: StrictBool = True
    context: StrictBool = True  # judge a box by the others: its overlap with them, its size and its perspective
    boxes: Literal["body", "head"] | None = None  # what the detections are; by default, told from class and shape
    names: tuple[str, ...] | None = None  # of the classes, in order, where the detector does not say
    layout: Layout | None = None  # of an ONNX network's output
    size: Two[Annotated[int, within(32, 8192)]] | None = None  # height and width, for a network that takes any
    mosaics: StrictBool = False  # a callable may be shown crops side by side, in place of a frame


@functools.lru_cache(maxsize=256)
def record(settings: Any) -> np.ndarray:
    """A table's numbers as a one-row structured array, which compiled code can read by name."""
    values = {name: value for name, value in dataclasses.asdict(settings).items() if not isinstance(value, str)}
    row = tuple(math.nan if value is None else value for value in values.values())
    return np.array([row], [(name, "f8", np.shape(value)) for name, value in values.items()])
