"""How work runs: on the device, in launches that cameras share, and between processes."""
