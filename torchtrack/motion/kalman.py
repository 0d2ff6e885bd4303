"""Batched Kalman filtering. Leading dimensions are a batch, and broadcast."""

import math

import torch
from torch import Tensor


def predict(mean: Tensor, covariance: Tensor, transition: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """x = F x, P = F P F' + Q."""
    return (transition @ mean[..., None])[..., 0], transition @ covariance @ transition.mT + noise


def project(mean: Tensor, covariance: Tensor, observed: list[int]) -> tuple[Tensor, Tensor]:
    """The part of the state that a measurement sees: H x and H P H'."""
    return mean[..., observed], covariance[..., observed, :][..., observed]


def distance(error: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """The squared Mahalanobis distance of `error`, and its Gaussian log density."""
    root = torch.linalg.cholesky(spread)
    square = torch.linalg.solve_triangular(root, error[..., None], upper=False).square().sum((-2, -1))
    volume = root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return square, -0.5 * (square + error.shape[-1] * math.log(2 * math.pi)) - volume


def update(
    mean: Tensor, covariance: Tensor, observed: list[int], value: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The state after a measurement, and the measurement's log likelihood."""
    expected, spread = project(mean, covariance, observed)
    error = value - expected
    spread = spread + noise
    cross = covariance[..., observed, :]
    gain = torch.linalg.solve(spread, cross).mT
    covariance = covariance - gain @ cross
    return mean + (gain @ error[..., None])[..., 0], (covariance + covariance.mT) / 2, distance(error, spread)[1]


def kinematics(dt: float, order: int) -> tuple[Tensor, Tensor]:
    """F and Q for a value and `order` derivatives, the last of them driven by unit white noise."""
    steps = range(order + 1)
    factorial = math.factorial
    transition = [[dt ** (j - i) / factorial(j - i) if j >= i else 0.0 for j in steps] for i in steps]
    down = steps[::-1]
    noise = [[dt ** (i + j + 1) / (factorial(i) * factorial(j) * (i + j + 1)) for j in down] for i in down]
    return torch.tensor(transition, dtype=torch.float64), torch.tensor(noise, dtype=torch.float64)
