"""The five trackers. Each turns scans into labelled observations, as `base.BaseTracker` lays down."""

import importlib

from ..config import Config
from ..core.window import Window
from ..geometry.calibration import Calibration
from .base import BaseTracker


def create(config: Config, window: Window, calibration: Calibration | None) -> BaseTracker:
    """The tracker that `config` names. Only its own module is imported."""
    module = importlib.import_module(f"{__name__}.{config.tracker}")
    return getattr(module, f"{config.tracker.title()}Tracker")(config, window, calibration)
