"""Trains a HOG model: a linear SVM, retrained on the negatives that fool it."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array

from torchtrack_kernels.hog import hog_blocks, hog_scores
from torchtrack_kernels.hog.layout import CELL, FEATURES

from ...core.errors import InputError
from ...core.runtime.device import Device
from ...geometry.boxes import TOP, Size, X, Y, crowns, hanging_from, heights, overlaps, widths
from .examples import Example
from .model import HogModel
from .search import Search, ladder

# The window (height, width), and the top and bottom of the object in it. The head's takes in the shoulders.
LAYOUTS = {"body": ((128, 64), 16.0, 112.0), "head": ((48, 48), 9.0, 26.0)}
_EVEN_BET = {"body": 0.5, "head": 0.25}  # the share of positives that score lower
_PENALTY = 0.01  # C
_NEGATIVES = 25_000  # per round
_STEP = 1.19
# Where a rough box's object may really be: across and down in its own heights, and its scale.
_NUDGES = np.array(list(itertools.product(np.linspace(-0.3, 0.3, 5), np.linspace(-0.2, 0.2, 5), (0.92, 1, 1.08))))


def fit_svm(features: torch.Tensor, labels: torch.Tensor, penalty: float = _PENALTY) -> tuple[Array, float]:
    """Minimise |w|^2 / 2 + C sum of squared hinge losses, by L-BFGS."""
    from scipy.optimize import minimize

    centre = features.mean(0)  # centring decouples the bias, and so speeds convergence
    features = features - centre

    def objective(theta: Array) -> tuple[float, Array]:
        weights = torch.from_numpy(theta[:-1]).to(features)
        slack = (1 - labels * (features @ weights + theta[-1])).clamp(min=0)
        pull = -2 * penalty * slack * labels
        gradient = torch.cat([weights + pull @ features, pull.sum()[None]])
        loss = 0.5 * theta[:-1] @ theta[:-1] + penalty * float(slack.double().square().sum())
        return loss, gradient.double().cpu().numpy()

    start = np.zeros(features.shape[1] + 1)
    theta = minimize(objective, start, jac=True, method="L-BFGS-B", options={"maxiter": 200}).x
    return theta[:-1].astype(np.float32), float(theta[-1] - theta[:-1] @ centre.cpu().numpy())


def _windows(model: HogModel, size: Size, centre: Array, top: Array, tall: Array, image: int = 0) -> Array:
    """A region of one window around each object, given its (N,) centre's x, top and height in an image of `size`."""
    scale = model.height / tall
    corner = centre * scale - model.window[1] / 2, top * scale - model.box[TOP]
    columns: list[Any] = [image, size[1] * scale, size[0] * scale, *corner, *model.weights.shape[1::-1]]
    return np.rint(np.column_stack(np.broadcast_arrays(*columns))).astype(np.int64)


def _positives(model: HogModel, example: Example, random: np.random.Generator, device: Device) -> torch.Tensor:
    """Each usable object, scaled to the window, and its mirror image; once as labelled and once a little off.

    A search steps by a cell and by a few percent of scale, so it never sees an object perfectly placed.
    """
    boxes = np.tile(example.boxes[example.usable], (2, 1))
    size = example.image.shape[1], example.image.shape[2]
    offsets = random.uniform(-1, 1, (3, len(boxes))) * (np.arange(len(boxes)) >= len(boxes) // 2)
    tall = heights(boxes) / (1 + 0.04 * offsets[0])
    centre, top = crowns(boxes).T + 3 * offsets[1:] * tall / model.height
    table = np.concatenate([_windows(model, size, x, top, tall, n) for n, x in enumerate((centre, size[1] - centre))])
    blocks = hog_blocks(device.stack([example.image, example.image[..., ::-1]]), torch.from_numpy(table))
    return blocks.view(len(table), model.weights.size)


def _aligned(model: HogModel, example: Example, device: Device) -> Example:
    """Move a `rough` box to where the model scores it best, as a latent SVM does."""
    if not (example.rough and len(example.boxes)):
        return example
    tall = heights(example.boxes) * _NUDGES[:, 2]
    tops = crowns(example.boxes) + heights(example.boxes) * _NUDGES[:, :2]
    regions = _windows(model, example.image.shape[1:], tops[:, X], tops[:, Y], tall)
    scores = hog_scores(device.stack([example.image]), torch.from_numpy(regions), device.upload(model.weights), 0.0)
    best = [device.download(scores).argmax()]
    aspect = float(widths(example.boxes)[0] / heights(example.boxes)[0])
    return example._replace(boxes=hanging_from(tops[best], tall[best], aspect))


def _negatives(
    model: HogModel, example: Example, most: int, random: np.random.Generator, device: Device
) -> torch.Tensor:
    """Windows on no object that come within the margin, worst first; for an untrained model, any."""
    size = example.image.shape[1:]
    tall = model.height
    search = Search.over(model, size, ladder(tall * random.uniform(0.75, 0.9), size[0] * tall / model.window[0], _STEP))
    image = device.stack([example.image])
    if model.weights.any():
        weights = device.upload(model.weights)
        scores = device.download(hog_scores(image, torch.from_numpy(search.regions), weights, model.bias))
    else:
        scores = random.random(search.grids.prod(1).sum())
    windows = np.argsort(-scores, kind="stable")[: min((scores > -1).sum(), 50 * most + 200)]
    clear = overlaps(search.boxes(windows), example.boxes).max(1, initial=0) < 0.15
    regions = search.regions_of(windows[clear][:most])
    return hog_blocks(image, torch.from_numpy(regions)).view(len(regions), model.weights.size)


def train(
    examples: Sequence[Example], kind: str, rounds: int, seed: int, device: Device, say: Callable[[str], None]
) -> HogModel:
    """Fit to random negatives, then `rounds` more times with the hard ones added."""
    (height, width), top, bottom = LAYOUTS[kind]
    boxes = np.concatenate([example.boxes[example.usable] for example in examples])
    half = float(np.median(widths(boxes) / heights(boxes))) * (bottom - top) / 2
    blank = np.zeros((height // CELL - 1, width // CELL - 1, FEATURES), np.float32)
    model = HogModel(blank, 0.0, (round(width / 2 - half, 2), top, round(width / 2 + half, 2), bottom), kind, 0.0)

    random = np.random.default_rng(seed)
    most = max(_NEGATIVES // len(examples), 2)
    negatives = []
    placed = examples
    for number in range(rounds + 1):
        if number:
            placed = [_aligned(model, example, device) for example in examples]
        own = [_positives(model, example, random, device) for example in placed if example.usable.any()]
        negatives.append(torch.cat([_negatives(model, example, most, random, device) for example in placed]))
        if not len(negatives[0]):
            raise InputError(f"the images have no background as large as the {width}x{height} window")
        features = torch.cat([*own, *negatives])
        positives = sum(map(len, own))
        labels = torch.where(torch.arange(len(features), device=features.device) < positives, 1.0, -1.0)
        weights, bias = fit_svm(features, labels)
        model = dataclasses.replace(model, weights=weights.reshape(blank.shape), bias=bias)
        say(f"round {number}: {positives} positives, {len(negatives[-1])} new {'hard ' if number else ''}negatives")
    # Negatives outnumber positives and push all scores down, so the even bet is a typical positive's score.
    scores = device.download(features[:positives] @ device.upload(weights)) + bias
    return dataclasses.replace(model, threshold=round(float(np.quantile(scores, _EVEN_BET[kind])), 3))
