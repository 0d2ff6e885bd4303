"""The hot operations of torchtrack, as `torch.library` ops. Internal: signatures may change.

Each subpackage holds the op (`__init__.py`), a plain PyTorch twin (`reference.py`), Triton kernels
(`cuda.py`) and a Numba path (`cpu.py`).
"""
