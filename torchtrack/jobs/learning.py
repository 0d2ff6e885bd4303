"""Learns the `mcmc` tracker's noise and motion from footage that has no labels."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ..config import Config
from ..core.errors import InputError
from ..core.table import Pools
from ..core.window import ACCELERATION, ANCHOR, DIFFUSION, NOISE, Window
from ..engine.runner import Runner
from ..geometry.boxes import LOG_HEIGHT, LOG_WIDTH
from ..motion.smoothing import Smoothing, fit_settings
from ..trackers.mcmc import McmcTracker
from ..trackers.mcmc.learning import Learner

_LEARN_EVERY = 3.0  # seconds of video between looks at the tracker


def learn_parameters(sources: Sequence[Path], config: Config, proposals: int) -> Config:
    """Track the sources, and return `config` with what that showed.

    The published model makes `proposals` Metropolis-Hastings steps on its parameters every few seconds.
    The default model learns as it tracks, and its estimates become priors.
    """
    trackers = (tracker for source in sources for tracker in _now_and_then(source, config))
    if config.mcmc.paper:
        learner = Learner(config.mcmc, config.seed)
        for tracker in trackers:
            learner.step(tracker, proposals)
        if settings := learner.estimate():
            return dataclasses.replace(config, mcmc=settings)
    elif estimates := [own.window.learned for own in trackers if (own.window.learned[:ANCHOR] != 1).any()]:
        return _as_priors(np.median(estimates, 0), config)
    raise InputError(f"nobody was tracked in {', '.join(map(str, sources))}, so there is nothing to learn from")


def _now_and_then(source: Path, config: Config) -> Iterator[McmcTracker]:
    """The tracker of a source, every few seconds and at its end."""
    due = _LEARN_EVERY
    with contextlib.closing(Runner(config.device)) as runner:
        feed = runner.add(source.name, source, config.updated({"mcmc": {"learn_noise": True}}))
        while runner.feeds:
            pipeline = feed.pipeline
            runner.step()
            if pipeline and (pipeline.window.now >= due or not runner.feeds):
                assert isinstance(pipeline.tracker, McmcTracker)
                pipeline.label()
                yield pipeline.tracker
                due += _LEARN_EVERY
    if feed.error:
        raise feed.error


def _as_priors(learned: np.ndarray, config: Config) -> Config:
    """The config with which a camera starts out as one that has `learned` this."""
    learned[DIFFUSION:ANCHOR, LOG_WIDTH] = learned[DIFFUSION:ANCHOR, LOG_HEIGHT]  # the width's priors follow from these
    task = Smoothing(config.output, Window(1.0, Pools()))
    task.window.learned[:] = learned
    fit_settings([task])
    smoothed, pull = task.motion, task.aspect_pull
    tables = {
        "mcmc": {
            "noise": config.mcmc.noise * np.sqrt(learned[NOISE]),
            "diffusion": config.mcmc.diffusion * learned[DIFFUSION, :LOG_WIDTH],
            "acceleration": config.mcmc.acceleration * learned[ACCELERATION, :LOG_WIDTH],
        },
        "output": {"diffusion": smoothed[DIFFUSION], "acceleration": smoothed[ACCELERATION], "aspect_pull": pull},
    }
    rounded = np.vectorize(lambda value: float(f"{value:.4g}"))
    return config.updated(
        {name: {key: rounded(own).tolist() for key, own in table.items()} for name, table in tables.items()}
    )
