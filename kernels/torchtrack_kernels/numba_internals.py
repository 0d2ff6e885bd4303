"""Shortcuts through Numba's internals, which make kernels compile and load sooner.

None of them changes a result. Each looks for what it needs, and where that has gone leaves Numba as it is.
"""

import contextlib
import functools
import gc
import inspect
import logging
import pkgutil
import zlib
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding as llvm
from numba import extending


def _internal(name: str) -> Any:
    """What `numba.core.<name>` is, or None if this Numba has no such thing."""
    try:
        return pkgutil.resolve_name(f"numba.core.{name}")
    except (AttributeError, ImportError):
        return None


_FunctionCache = _internal("caching:FunctionCache")
_Library = _internal("codegen:CPUCodeLibrary")
_TargetOptions = _internal("cpu:CPUTargetOptions")
_Context = _internal("cpu:CPUContext")
_make_function = _internal("cpu:_dynfunc.make_function")
_TIDYING = ("sroa", "simplify_cfg", "instruction_combine", "simplify_cfg")
_runtime = _internal("runtime:rtsys")


def known(**options: Any) -> dict[str, Any]:
    """Those of `njit`'s undocumented `options` that this Numba takes."""
    return {name: value for name, value in options.items() if hasattr(_TargetOptions, name)}


def load_quickly(compiled: Any) -> None:
    """Have a cached function load its machine code without first importing the compiler, which takes longer."""
    cache = getattr(compiled, "_cache", None)
    if _FunctionCache is None or type(cache) is not _FunctionCache or not hasattr(cache, "load_overload"):
        return
    own: Any = cache
    stock = own.load_overload

    def load(*arguments: Any) -> Any:
        try:
            _runtime.initialize(arguments[1])
            return own._load_overload(*arguments)
        except (AttributeError, LookupError, OSError, TypeError):
            return stock(*arguments)

    own.load_overload = load


def watch_helpers(compiled: Any) -> None:
    """Have a cached function compile again when a helper or a constant of its changes. Numba watches only its file."""
    cache = getattr(compiled, "_cache", None)
    file, stock = getattr(cache, "_cache_file", None), getattr(cache, "load_overload", None)
    if cache is None or file is None or stock is None or not hasattr(file, "_source_stamp"):
        return
    stamp = file._source_stamp

    def load(*arguments: Any) -> Any:
        file._source_stamp = stamp, _digest(compiled.py_func)
        return stock(*arguments)

    cache.load_overload = load


@functools.cache
def _contents(function: Any) -> tuple[bytes, list[Any]]:
    """A function's code with the constants that it names, and the compiled functions that it names."""
    code = function.__code__
    modules = [vars(own) for name in code.co_names if inspect.ismodule(own := function.__globals__.get(name))]
    named: list[Any] = [scope.get(name) for scope in (function.__globals__, *modules) for name in code.co_names]
    constants = [own for own in (*named, *code.co_consts) if isinstance(own, int | float | str | tuple | np.ndarray)]
    text = code.co_code + repr((code.co_names, constants)).encode()
    return text, [own.py_func for own in named if extending.is_jitted(own)]


def _digest(function: Any) -> int:
    reached = [function]
    for own in reached:
        reached += [helper for helper in dict.fromkeys(_contents(own)[1]) if helper not in reached]
    return zlib.crc32(b"".join(_contents(own)[0] for own in reached))


def ignore_constants(helper: Any) -> None:
    """Keep Numba from compiling `helper` again for each constant that it is called with. Inlining folds those."""
    template, unliteral = getattr(helper, "get_call_template", None), getattr(numba.types, "unliteral", None)
    if template and unliteral:
        helper.get_call_template = lambda kinds, *rest: template(tuple(map(unliteral, kinds)), *rest)


def _skip_function_passes(undo: contextlib.ExitStack) -> None:
    """The module's passes repeat them."""
    if (stock := getattr(_Library, "_optimize_functions", None)) is None:
        return

    def set_layout(library: Any, *arguments: Any) -> None:
        try:
            arguments[0].data_layout = str(library.codegen.target_data)
        except (AttributeError, LookupError):
            stock(library, *arguments)

    _Library._optimize_functions = set_layout
    undo.callback(setattr, _Library, "_optimize_functions", stock)


def _leave_helpers_unfinished(undo: contextlib.ExitStack) -> None:
    """Numba optimises a helper and makes machine code of it, although only its callers' copies will ever run."""
    if (stock := getattr(_Context, "get_executable", None)) is None or _make_function is None:
        return

    def get_executable(context: Any, library: Any, description: Any, environment: Any) -> Any:
        try:
            if description.llvm_cpython_wrapper_name in {own.name for own in library._final_module.functions}:
                raise LookupError
            tidy, builder = llvm.create_new_module_pass_manager(), library.codegen._pass_builder()
            for name in _TIDYING:
                getattr(tidy, f"add_{name}_pass")()
            callees = [own._get_module_for_linking() for own in dict.fromkeys(library._linking_libraries)]
        except (AttributeError, LookupError):
            return stock(context, library, description, environment)
        tidy.run(library._final_module, builder)
        for callee in callees:
            library._final_module.link_in(callee, preserve=True)
        library._finalized = True
        return _make_function(description.lookup_module(), "helper", "", 0, environment, (library,))

    _Context.get_executable = get_executable
    undo.callback(setattr, _Context, "get_executable", stock)


class _Compiling:
    """Says once that the long pause is compilation, and shortens it. Numba's lock is held from start to end."""

    def __init__(self, before: Callable[[], None]) -> None:
        self._before = before
        self._said = False
        self._depth = 0
        self._undo = contextlib.ExitStack()

    def on_start(self, started: Any) -> None:
        try:
            ours = started.data["dispatcher"].py_func.__module__.startswith("torchtrack")
        except (AttributeError, LookupError, TypeError):
            ours = False
        if not (self._depth or ours):
            return
        self._depth += 1
        if self._depth > 1:
            return
        if not self._said:
            self._said = True
            logging.getLogger("torchtrack").warning("compiling CPU kernels; only the first run does this")
        self._before()
        if gc.isenabled():  # the compiler makes millions of objects, and each collection walks PyTorch's too
            gc.disable()
            self._undo.callback(gc.enable)
        _skip_function_passes(self._undo)
        _leave_helpers_unfinished(self._undo)

    def on_end(self, ended: Any) -> None:
        self._depth = max(self._depth - 1, 0)
        if not self._depth:
            self._undo.close()


def watch_compilation(before: Callable[[], None]) -> None:
    """From now on, announce and hasten the compilation of our functions, and call `before` as each begins."""
    listener, register = _internal("event:Listener"), _internal("event:register")
    if listener and register:
        with contextlib.suppress(TypeError, ValueError):  # it wants other methods, or has no such event
            register("numba:compile", type("Listener", (_Compiling, listener), {})(before))
