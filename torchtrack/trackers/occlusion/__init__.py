"""McLaughlin, Martinez del Rincon and Miller: online tracking with occlusion reasoning and learned track linking."""

from .tracker import OcclusionTracker
