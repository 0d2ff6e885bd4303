"""The posterior union model: compare by parts, without knowing which parts are hidden."""

import functools
import math

import torch
from torch import Tensor


@functools.cache
def _subsets(parts: int, least: int) -> Tensor:
    members = (torch.arange(2**parts)[:, None] >> torch.arange(parts)) & 1
    return members[members.sum(1) >= least].T.float()


def log_posterior(coefficients: Tensor, base: float, least: int = 1) -> Tensor:
    """McLaughlin et al., eq. 3 and 4, maximised over every subset of at least `least` parts.

    Args:
        coefficients: (..., tracks, parts) Bhattacharyya coefficients of one detection; NaN pads the tracks.
        base: M.
        least: the number of parts gives the plain product of all of them.

    Returns:
        (..., tracks): the log posterior of each track under its own best subset.
    """
    subsets = _subsets(coefficients.shape[-1], least).to(coefficients)
    return (coefficients.nan_to_num(-1e3) @ subsets * math.log(base)).log_softmax(-2).amax(-1)
