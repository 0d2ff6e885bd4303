"""A constant-velocity Kalman filter on one axis, for compiled loops.

A state is (position, velocity, and the covariance's three entries). Covariances are in multiples of
the person's height, so `unit` converts an error in pixels before it is judged.
"""

from torchtrack_kernels.jit import inline

State = tuple[float, float, float, float, float]


@inline
def predict(state: State, dt: float, diffusion: float, acceleration: float) -> State:
    """The state `dt` seconds later. `diffusion` and `acceleration` are variances per second."""
    x, v, pp, pv, vv = state
    pp += (2 * pv + vv * dt + diffusion + acceleration * dt * dt / 3) * dt
    return x + v * dt, v, pp, pv + (vv + acceleration * dt / 2) * dt, vv + acceleration * dt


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
