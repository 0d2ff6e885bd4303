"""Named sets of settings."""

from typing import Any

# Benfold and Reid's model as published: four corners, first-order links, eq. 2, no appearance.
PRESETS: dict[str, dict[str, Any]] = {
    "benfold-reid": {
        "tracker": "mcmc",
        "flow": {
            "rate": 1000,
            "columns": 2,
            "rows": 2,
            "quorum": 1,
            "stray": 1e3,
            "handover": 0,
            "refresh": 0,
            "camera_motion": False,
        },
        "detection": {"context": False},
        "output": {"aspect_pull": 0, "follow": 0, "reach": 0, "live_coast": 0, "max_gap": 3},
        "mcmc": {
            "paper": True,
            "history": 0,
            "settle": 0,
            "memory": 6,
            "tails": 1e6,
            "appearance": 0,
            "hidden_noise": 0,
            "min_confidence": 0.6,
            "learn_noise": False,
            "box_camera_motion": False,
            "candidates": 8,
            "sweeps": 4,
            "track_cost": 0,
            "noise": [0.04, 0.05, 0.06, 0.12],
            "diffusion": [0.05, 0.02, 0.04],
            "acceleration": [0, 0, 0],
            "false_scale": 0.04,
        },
    }
}
