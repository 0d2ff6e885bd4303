"""The engine's kernels on plain batched tensors, on any device. They work under `torch.compile`, without gradients."""

from ._flow import lucas_kanade
from ._hog import hog
from ._links import sample_links

__all__ = ["hog", "lucas_kanade", "sample_links"]
