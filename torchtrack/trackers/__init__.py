"""The five trackers. Each turns scans into labelled observations, as `base.Method` lays down."""

import importlib

from ..config import Config
from ..engine.window import Window
from ..geometry.calibration import Calibration
from .base import Method


def create(config: Config, window: Window, calibration: Calibration | None) -> Method:
    module = importlib.import_module(f"{__name__}.{config.tracker}")
    return getattr(module, f"{config.tracker.title()}Tracker")(config, window, calibration)
