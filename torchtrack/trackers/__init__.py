"""The five trackers. Each turns scans into labelled observations, as `base.BaseTracker` lays down."""

import importlib

from ..config import Config
from ..core.window import Window
from ..geometry.calibration import Calibration
from .base import BaseTracker


def named(name: str) -> type[BaseTracker]:
    """The class of a tracker. Only its own module is imported."""
    return getattr(importlib.import_module(f"{__name__}.{name}"), f"{name.title()}Tracker")


def create(config: Config, window: Window, calibration: Calibration | None) -> BaseTracker:
    """The tracker that `config` names."""
    return named(config.tracker)(config, window, calibration)
