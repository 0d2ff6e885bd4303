"""A Kalman filter for position and velocity on one axis, for compiled loops.

A state is (position, velocity, and the covariance's three entries). Covariances are in multiples of
the person's height, so `unit` converts an error in pixels before it is judged.
"""

import math

from numpy import ndarray as Array

from torchtrack_kernels.jit import inline
from torchtrack_kernels.mcmc.layout import POSITION, PP, PV, VELOCITY, VV

State = tuple[float, float, float, float, float]
# Its seconds; how far a velocity of 1 goes, and what is left of it; the position's variance for an acceleration of 1.
Step = tuple[float, float, float, float]
_SLIGHT = 1e-2  # below this much damping in a step, series take the place of differences that would cancel


@inline
def read(rows: Array, axis: int) -> State:
    """The state that is kept at the start of an axis's row."""
    return rows[axis, POSITION], rows[axis, VELOCITY], rows[axis, PP], rows[axis, PV], rows[axis, VV]


@inline
def write(rows: Array, axis: int, state: State) -> None:
    """Keep a state for `read`."""
    rows[axis, POSITION], rows[axis, VELOCITY], rows[axis, PP], rows[axis, PV], rows[axis, VV] = state


@inline
def glide(dt: float, damping: float) -> Step:
    """A step of `dt` seconds for a velocity that fades by `damping` per second.

    Its variance then settles at `acceleration / damping / 2`.
    """
    decay = damping * dt
    if decay < _SLIGHT:
        reach, spread = dt * (1 - decay / 2 * (1 - decay / 3)), dt**3 * (1 / 3 - decay / 4)
    else:
        reach = (1 - math.exp(-decay)) / damping
        spread = (dt - reach - damping * reach**2 / 2) / damping**2
    return dt, reach, 1 - damping * reach, spread


@inline
def predict(state: State, step: Step, diffusion: float, acceleration: float) -> State:
    """The state a step later. `diffusion` and `acceleration` are variances per second."""
    x, v, pp, pv, vv = state
    dt, reach, kept, spread = step
    pp += (2 * pv + vv * reach) * reach + diffusion * dt + acceleration * spread
    pv = (pv + vv * reach) * kept + acceleration * reach * reach / 2
    return x + v * reach, v * kept, pp, pv, vv * kept * kept + acceleration * reach * (1 + kept) / 2


@inline
def see_position(state: State, position: float, noise: float) -> State:
    """The state after measuring its position with variance `noise`."""
    x, v, pp, pv, vv = state
    a, b = pp / (pp + noise), pv / (pp + noise)
    return x + a * (position - x), v + b * (position - x), a * noise, b * noise, vv - b * pv


@inline
def see_velocity(state: State, velocity: float, noise: float) -> State:
    """The state after measuring its velocity with variance `noise`."""
    x, v, pp, pv, vv = state
    v, x, vv, pv, pp = see_position((v, x, vv, pv, pp), velocity, noise)
    return x, v, pp, pv, vv
