"""The Python interface: `track`, `Tracker` and `CameraGroup`."""
