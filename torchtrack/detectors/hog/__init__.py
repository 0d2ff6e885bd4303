"""Histograms of oriented gradients: the built-in detector, its training, and OpenCV's interface to it."""
