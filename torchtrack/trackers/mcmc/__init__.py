"""MCMC data association over a sliding window (Benfold and Reid, 2011), and what the default adds to it."""

from .tracker import McmcTracker
