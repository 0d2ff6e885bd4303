"""A pass: compiled work that one call does for any number of cameras.

It is written for one camera, whose `Struct` it takes, and perhaps a second struct that all cameras share:

    @each
    def advance(window: Window) -> None: ...

    advance(windows)
    (advance + forget)(windows)     # both for one camera, while its rows are in the cache, and then for the next

Passes are joined by their addresses. So none is compiled into another, and all can be compiled at the same time.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
from numba import extending, types
from numba.core import cgutils
from numpy import ndarray as Array

from .jit import flat, jit
from .structs import POINTER, Struct

S = TypeVar("S", bound=Struct)


@extending.intrinsic
def _call(_: Any, function: Any, camera: Any, shared: Any) -> Any:
    """Call compiled code at an address with two more, and raise what it raises. It may ignore the second."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kinds = types.voidptr, types.voidptr
        target = builder.inttoptr(values[0], context.call_conv.get_function_type(types.none, kinds).as_pointer())
        pointers = [builder.inttoptr(value, POINTER) for value in values[1:]]
        target.ftype = target.type.pointee
        status, _ = context.call_conv.call_function(builder, target, types.none, kinds, pointers)
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)

    return types.void(function, camera, shared), code


@flat
def _run(functions: Array, cameras: Array, shared: int) -> None:
    for camera in cameras:
        for function in functions:
            _call(function, camera, shared)  # type: ignore[call-arg]


def _entry(function: Any) -> int:
    """The address of a function's machine code, for the structs that it annotates."""
    annotations = inspect.get_annotations(function.py_func)
    signature = tuple(kind._numba_type_ for name, kind in annotations.items() if name != "return")
    function.compile(signature)
    compiled = function.overloads[signature]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


class Pass(Generic[S]):
    """Compiled `functions` of one kind of struct. They are compiled or loaded at the first call."""

    def __init__(self, *functions: Any) -> None:
        self.functions = functions

    def __add__(self, other: "Pass[S]") -> "Pass[S]":
        return Pass(*self.functions, *other.functions)

    def __call__(self, cameras: Sequence[S], shared: Struct | None = None) -> None:
        """Run the functions in order for each of `cameras` in order."""
        if cameras:
            _run(self._addresses, np.array([own.address for own in cameras]), 0 if shared is None else shared.address)

    def compile(self) -> Array:
        """Compile or load the functions now. Returns their addresses."""
        return np.array([_entry(function) for function in self.functions])

    _addresses = functools.cached_property(compile)


def each(function: Callable[[S], None] | Callable[[S, Any], None]) -> Pass[S]:
    """Make a pass of a function."""
    return Pass(jit(function))
