"""Optical flow, camera motion, Kalman filters and smoothing."""
