"""Readers of detections, labels, calibrations and saved states."""
