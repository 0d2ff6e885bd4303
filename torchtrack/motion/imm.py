"""The interacting multiple model filter, batched. States are (N, models, D); `modes` are (N, models)."""

from torch import Tensor

from . import kalman


def combine(means: Tensor, covariances: Tensor, modes: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and covariance of a mixture over the models (Jiang et al., eq. 4 and 5)."""
    mean = (modes[..., None] * means).sum(-2)
    apart = means - mean[..., None, :]
    return mean, (modes[..., None, None] * (covariances + apart[..., None] * apart[..., None, :])).sum(-3)


def predict(
    means: Tensor, covariances: Tensor, modes: Tensor, switching: Tensor, transitions: Tensor, noises: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Mix the models' states (eq. 1), then advance each by its own model."""
    predicted = modes @ switching
    mixing = (modes[..., None] * switching).mT / predicted[..., None]  # (N, to, from)
    mixed = combine(means[:, None], covariances[:, None], mixing)
    return *kalman.predict(*mixed, transitions, noises), predicted


def update(
    means: Tensor, covariances: Tensor, modes: Tensor, observed: list[int], value: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Update every model, and weigh the models by how well they predicted (eq. 2 and 3)."""
    means, covariances, likelihood = kalman.update(means, covariances, observed, value[:, None], noise[:, None])
    return means, covariances, (modes.log() + likelihood).softmax(-1)
