"""The engine's objects as tensors and plain values, and back. Loading runs no code of theirs, and makes only ours."""

import enum
import importlib
from collections import deque
from collections.abc import Mapping
from concurrent.futures import Future
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .errors import InputError

VERSION = 1
_PLAIN = (type(None), bool, int, float, str)
_CONTAINERS: dict[str, Any] = {"tuple": tuple, "set": set, "frozenset": frozenset}
State = dict[str, Any]


def save(kind: str, value: Any, shared: Mapping[str, Any] | None = None, **about: Any) -> State:
    """A copy of `value` and of all that it refers to, but for the objects in `shared`, which go by their names.

    A class may leave attributes out, or add some, with `to_state`, and complete itself with `from_state`.
    `about` is what must be the same where the state is loaded.
    """
    return {"format": f"torchtrack-{kind}", "version": VERSION, "about": about, "state": _Saver(shared or {})(value)}


def load(
    kind: str, state: Any, shared: Mapping[str, Any] | None = None, device: torch.device | None = None, /, **about: Any
) -> Any:
    """A new copy of what `save` was given. Tensors that were on a GPU go to `device`."""
    if not isinstance(state, Mapping) or state.get("format") != f"torchtrack-{kind}":
        raise InputError(f"this is not the state of a {kind}")
    if state.get("version") != VERSION:
        raise InputError(f"the state has version {state.get('version')!r}; this torchtrack reads version {VERSION}")
    try:
        for name, then in state["about"].items():
            if then != about[name]:
                raise InputError(f"the state is of a {kind} whose {name} was {then}, and here it is {about[name]}")
        return _Loader(shared or {}, device)(state["state"])
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the state is damaged: {error!r:.200}") from error


def _copied(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(array, order="K"))


class _Saver:
    """Turns anything but a plain value into a list, whose first item says what it was."""

    def __init__(self, shared: Mapping[str, Any]) -> None:
        self._shared = {id(value): name for name, value in shared.items()}
        self._seen: dict[int, tuple[int, Any]] = {}  # an object that is kept here cannot pass its id on to another

    def __call__(self, value: Any) -> Any:
        if type(value) in _PLAIN:
            return value
        if id(value) in self._shared:
            return ["shared", self._shared[id(value)]]
        if id(value) in self._seen:
            return ["again", self._seen[id(value)][0]]
        number = len(self._seen)
        self._seen[id(value)] = number, value
        kind, *contents = self._contents(value)
        return [kind, number, *contents]

    def _contents(self, value: Any) -> list[Any]:
        name = f"{type(value).__module__}:{type(value).__qualname__}"
        if isinstance(value, Tensor):
            return ["tensor", value.detach().cpu().clone(), not value.is_cpu]
        if isinstance(value, np.ndarray) and value.dtype.names:
            return ["table", {column: _copied(value[column]) for column in value.dtype.names}]
        if isinstance(value, np.ndarray | np.generic):
            return ["array" if isinstance(value, np.ndarray) else "scalar", _copied(np.asarray(value))]
        if isinstance(value, np.random.Generator):
            return ["random", self(value.bit_generator.state)]
        if isinstance(value, Future):
            return ["future", self(value.result())]
        if isinstance(value, dict):
            return ["dict", [[self(key), self(item)] for key, item in value.items()]]
        if isinstance(value, deque):
            return ["deque", list(map(self, value)), value.maxlen]
        if type(value) in (list, *_CONTAINERS.values()):
            return [type(value).__name__, list(map(self, value))]
        if not name.startswith("torchtrack."):
            raise TypeError(f"{name} has no place in a state")
        if isinstance(value, enum.Enum | tuple):
            return ["made", name, list(map(self, [value.value] if isinstance(value, enum.Enum) else value))]
        fields = value.to_state() if hasattr(type(value), "to_state") else vars(value)
        return ["object", name, {key: self(item) for key, item in fields.items()}]


def _our_class(name: str) -> Any:
    module, _, own = name.partition(":")
    kind = (
        getattr(importlib.import_module(module), own) if module.startswith("torchtrack.") and "__" not in name else None
    )
    if not isinstance(kind, type) or kind.__module__ != module:
        raise ValueError(f"{name} is no class of ours")
    return kind


class _Loader:
    """The reverse of `_Saver`."""

    def __init__(self, shared: Mapping[str, Any], device: torch.device | None) -> None:
        self._known: dict[Any, Any] = dict(shared)
        self._device = device

    def __call__(self, saved: Any) -> Any:
        if type(saved) in _PLAIN:
            return saved
        kind, key, *contents = saved
        if kind == "object":
            self._object(key, *contents)
        elif kind not in ("shared", "again"):
            self._known[key] = self._value(kind, *contents)
        return self._known[key]

    def _object(self, key: int, name: str, fields: Mapping[str, Any]) -> None:
        made = self._known[key] = object.__new__(_our_class(name))  # known first: its parts may refer back to it
        vars(made).update({field: self(item) for field, item in fields.items()})
        if hasattr(type(made), "from_state"):
            made.from_state()

    def _value(self, kind: str, first: Any, second: Any = None) -> Any:
        if kind == "tensor":
            return first.to(self._device if second else "cpu", copy=True)
        if kind in ("array", "scalar"):
            array = np.array(first.cpu().numpy(), order="K")
            return array if kind == "array" else array[()]
        if kind == "table":
            columns = {name: column.cpu().numpy() for name, column in first.items()}
            table = np.zeros(len(next(iter(columns.values()))), [(n, c.dtype, c.shape[1:]) for n, c in columns.items()])
            for name, column in columns.items():
                table[name] = column
            return table
        if kind == "random":
            random = np.random.default_rng()
            random.bit_generator.state = self(first)
            return random
        if kind == "future":
            future: Future[Any] = Future()
            future.set_result(self(first))
            return future
        if kind == "dict":
            return {self(key): self(item) for key, item in first}
        if kind == "made" and issubclass(_our_class(first), enum.Enum | tuple):
            return _our_class(first)(*map(self, second))
        if kind == "deque":
            return deque(map(self, first), second)
        return {"list": list, **_CONTAINERS}[kind](map(self, first))
