import importlib

import pytest
import torch
from torch.utils._pytree import tree_map_only


class Backend:
    """Calls one back end's version of an op with host tensors."""

    def __init__(self, name):
        self.name = name
        self.device = "cuda" if name == "gpu" else "cpu"

    def __call__(self, package, function, *args):
        module = {"gpu": "cuda", "interpreter": "cuda"}.get(self.name, self.name)
        function = getattr(importlib.import_module(f"torchtrack_kernels.{package}.{module}"), function)
        result = function(*tree_map_only(torch.Tensor, lambda own: own.to(self.device).contiguous(), args))
        return result.cpu() if torch.is_tensor(result) else tuple(r.cpu() for r in result)


FAST = [
    "cpu",
    pytest.param("interpreter", marks=[pytest.mark.triton, pytest.mark.slow]),
    pytest.param("gpu", marks=pytest.mark.cuda),
]


def _backend(request):
    if request.param == "interpreter":
        pytest.importorskip("triton")
        if torch.cuda.is_available():
            pytest.skip("the same kernels run on the GPU instead")
    return Backend(request.param)


backend = pytest.fixture(params=FAST, name="backend")(_backend)
any_backend = pytest.fixture(params=["reference", *FAST], name="any_backend")(_backend)


@pytest.fixture
def reference():
    return Backend("reference")


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def opcheck(request):
    def check(op, *args):
        args = tree_map_only(torch.Tensor, lambda own: own.to(request.param), args)
        assert set(torch.library.opcheck(op, args).values()) == {"SUCCESS"}

    return check
