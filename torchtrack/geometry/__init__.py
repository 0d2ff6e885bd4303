"""Boxes, calibration and the ground plane."""
