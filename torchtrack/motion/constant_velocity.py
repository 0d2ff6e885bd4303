"""A constant-velocity model of a walking person: x, y, log height and log width, then their rates.

Position may be in pixels or in metres; `unit` is a person's height in the same measure.
"""

import torch
from torch import Tensor

from ..geometry.boxes import LOG_HEIGHT, LOG_WIDTH, X, Y
from . import kalman

OBSERVED = [X, Y, LOG_HEIGHT, LOG_WIDTH]
SHAPE, VELOCITY = slice(0, 4), slice(4, 6)  # the columns of a state that hold its shape, and the rates of x and y
_DIFFUSION = torch.tensor([0.004, 0.004, 0.004, 0.02], dtype=torch.float64)
_ACCELERATION = torch.tensor([0.08, 0.03, 0.003, 0.003], dtype=torch.float64)
_SPEED = torch.tensor([0.4, 0.1, 0.01, 0.01], dtype=torch.float64)


def scaled(variances: Tensor, unit: Tensor) -> Tensor:
    """(N, 4) variances in the state's own measure."""
    return variances * torch.stack([unit, unit, unit**0, unit**0], 1) ** 2


def _per_axis(variances: Tensor, level: bool) -> Tensor:
    """On the `level` ground, people move as freely in y as in x."""
    return variances[[X, X, LOG_HEIGHT, LOG_WIDTH]] if level else variances


def start(value: Tensor, noise: Tensor, unit: Tensor, level: bool = False) -> tuple[Tensor, Tensor]:
    """(N, 8) means and (N, 8, 8) covariances of people first seen at (N, 4) `value`, with (N, 4, 4) `noise`."""
    covariance = torch.nn.functional.pad(scaled(_per_axis(_SPEED, level), unit), (4, 0)).diag_embed()
    covariance[:, SHAPE, SHAPE] = noise
    return torch.cat([value, torch.zeros_like(value)], 1), covariance


def advance(mean: Tensor, covariance: Tensor, dt: float, unit: Tensor, level: bool = False) -> tuple[Tensor, Tensor]:
    """Predict (N, 8) means and (N, 8, 8) covariances `dt` seconds ahead."""
    transition, noise = kalman.kinematics(dt, 1)
    noise = torch.kron(noise[None], scaled(_per_axis(_ACCELERATION, level), unit).diag_embed())
    noise[:, SHAPE, SHAPE] += scaled(_DIFFUSION * dt, unit).diag_embed()
    return kalman.predict(mean, covariance, torch.kron(transition, torch.eye(4, dtype=torch.float64)), noise)


def update(mean: Tensor, covariance: Tensor, value: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The same after seeing (N, 4) `value`, with (N, 4, 4) `noise`."""
    return kalman.update(mean, covariance, OBSERVED, value, noise)[:2]
