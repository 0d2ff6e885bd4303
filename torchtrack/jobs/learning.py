"""Learns the `mcmc` tracker's parameters from a source."""

import contextlib
from pathlib import Path

from ..config import Config, McmcSettings
from ..core.errors import InputError
from ..engine.runner import Runner
from ..trackers.mcmc import McmcTracker
from ..trackers.mcmc.learning import Learner

_LEARN_EVERY = 3.0  # seconds of video between runs of the parameters' chain


def learn_parameters(source: Path, config: Config, proposals: int) -> McmcSettings:
    """Track `source`, making `proposals` Metropolis-Hastings steps on the parameters every few seconds."""
    learner = Learner(config.mcmc, config.seed)
    due = _LEARN_EVERY
    with contextlib.closing(Runner(config.device)) as runner:
        feed = runner.add(source.name, source, config)
        while runner.feeds:
            pipeline = feed.pipeline
            runner.step()
            if pipeline and (pipeline.window.now >= due or not runner.feeds):
                assert isinstance(pipeline.tracker, McmcTracker)
                pipeline.association.label_up_to(pipeline.window.now)
                learner.step(pipeline.tracker, proposals)
                due += _LEARN_EVERY
    if feed.error:
        raise feed.error
    if (learned := learner.estimate()) is None:
        raise InputError(f"nobody was tracked in {source}, so there is nothing to learn from")
    return learned
