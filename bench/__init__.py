"""Accuracy and speed measurements. See docs/accuracy.md and docs/performance.md."""
