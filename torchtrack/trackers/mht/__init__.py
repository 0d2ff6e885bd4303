"""Keaikitse, Brink and Govender: track-oriented multiple hypothesis tracking with re-identification."""

from .tracker import MhtTracker
