"""Sources tracked to files, on this machine or on a Ray cluster."""
