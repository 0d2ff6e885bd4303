"""How a class declares what it knows, and how that becomes tensors and plain values, and back.

A field has a name of its own, so attributes and classes can be renamed. Its type is given by an example:

    0, 0.0, False, ""     that type
    an array or a tensor  its type of number and its shape; an axis of length 0 may have any length
    a structured array    a table with those columns
    (a, b)                a list of exactly these
    [a]                   a list of any length
    {int: a}              values by number, stored as a list of pairs
    a dict or a record    exactly those keys or attributes
    a `Saved`             a part, which is restored in place
    a `SavedArray`        an array, which is restored in place
"""

import copy
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn, Self

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError

_MADE: Any = object()  # in place of a first value that the constructor gives
_PLAIN = (bool, int, float, str, type(None))
_SPARE_BITS = ("has_uint32", "uinteger")  # of NumPy's generator, beside its `state` and `inc`


@dataclass(frozen=True)
class Maybe:
    """An example of a value that can also be None."""

    like: Any


@dataclass(frozen=True)
class OnDevice:
    """An example of a tensor that is kept on the camera's device."""

    like: Tensor


@dataclass(frozen=True)
class _Field:
    name: str
    first: Any
    like: Any


def saved(name: str, first: Any = _MADE, like: Any = None) -> Any:
    """Declare an attribute that states hold under `name`. Its `first` value is its example, unless `like` is given.

    Without either, the constructor sets it, and that value is the example.
    """
    if like is None:
        like = _MADE if isinstance(first, Saved) else first
    return _Field(name, first, Maybe(like) if first is None else like)


class Saved:
    """An object with `saved` attributes. All its others come from settings, or are worked out from these."""

    _fields: ClassVar[dict[str, _Field]] = {}

    def __init_subclass__(cls) -> None:
        cls._fields = cls._fields | {key: value for key, value in vars(cls).items() if isinstance(value, _Field)}

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        made = super().__new__(cls)
        for attribute, field in cls._fields.items():
            first = field.first
            setattr(
                made, attribute, None if first is _MADE else first if type(first) in _PLAIN else copy.deepcopy(first)
            )
        return made

    def _known(self) -> dict[str, Any]:
        """Its fields by name."""
        return {field.name: getattr(self, attribute) for attribute, field in self._fields.items()}

    def _restore(self, fields: "Fields") -> None:
        """Fill a new object in. A part that only one of it and the state has belongs to another release's defaults."""
        for attribute, field in self._fields.items():
            like = getattr(self, attribute) if field.like is _MADE else field.like
            setattr(self, attribute, fields.take(field.name, like))


class SavedArray:
    """An object that states hold as one array, of any length."""

    @abstractmethod
    def _known(self) -> np.ndarray: ...

    @abstractmethod
    def fill(self, rows: np.ndarray) -> None:
        """Replace all rows."""


def pack(value: Any) -> Any:
    """A copy of `value` as CPU tensors, lists, dicts and plain values."""
    if isinstance(value, SavedArray):
        return pack(value._known())
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Tensor):
        return value.detach().cpu().clone()
    if isinstance(value, np.ndarray) and not value.dtype.names:
        return torch.from_numpy(np.array(value, order="K"))
    if isinstance(value, dict) and not any(isinstance(key, str) for key in value):
        return pack(list(value.items()))
    if isinstance(value, list | tuple) and not hasattr(value, "_asdict"):
        return list(map(pack, value))
    return {name: pack(item) for name, item in _by_name(value).items()}


def _by_name(record: Any) -> Mapping[str, Any]:
    if isinstance(record, Saved):
        return record._known()
    if isinstance(record, np.ndarray):
        return {name: record[name] for name in record.dtype.names or ()}
    if isinstance(record, np.random.Generator):
        return record.bit_generator.state["state"] | {key: record.bit_generator.state[key] for key in _SPARE_BITS}
    return record if isinstance(record, dict) else record._asdict() if hasattr(record, "_asdict") else vars(record)


class Fields:
    """One dict of a state, which is being read. `path` says where it is, for errors."""

    def __init__(self, stored: Any, path: str, device: torch.device | None) -> None:
        self._path, self._device = path, device
        if not isinstance(stored, Mapping):
            self._refuse(path, "a dict", stored)
        self.stored = stored
        self._unread = set(stored)

    def take(self, name: str, like: Any) -> Any:
        """The value of a field, given an example of it."""
        path = f"{self._path}.{name}".removeprefix(".")
        if name not in self.stored:
            raise InputError(f"the state has no field {path}")
        self._unread.discard(name)
        return self._unpack(self.stored[name], like, path)

    def finish(self) -> None:
        """Refuse any field that has not been taken."""
        for name in self._unread:
            raise InputError(f"the state has an unknown field, {f'{self._path}.{name}'.removeprefix('.')}")

    @staticmethod
    def _refuse(path: str, wanted: str, found: Any) -> NoReturn:
        found = f"{found.dtype} of shape {tuple(found.shape)}" if isinstance(found, Tensor) else f"{found!r:.40}"
        raise InputError(f"the state is damaged: {path} must be {wanted}, not {found}")

    def _unpack(self, stored: Any, like: Any, path: str) -> Any:
        if like is None or (stored is None and isinstance(like, Saved)):
            return like
        if isinstance(like, Maybe):
            return None if stored is None else self._unpack(stored, like.like, path)
        if isinstance(like, SavedArray):
            like.fill(self._unpack(stored, like._known()[:0], path))
            return like
        if isinstance(like, OnDevice):
            return self._unpack(stored, like.like, path).to(self._device)
        if isinstance(like, bool | int | float | str):
            if type(stored) is not type(like) and not (type(stored) is int and isinstance(like, float)):
                self._refuse(path, f"of type {type(like).__name__}", stored)
            return type(like)(stored)
        if isinstance(like, Tensor) or (isinstance(like, np.ndarray) and not like.dtype.names):
            tensor = self._tensor(stored, torch.as_tensor(like), path)
            return tensor if isinstance(like, Tensor) else tensor.numpy()
        if isinstance(like, dict) and int in like:
            return dict(self._unpack(stored, [(0, like[int])], path))
        if type(like) in (list, tuple):
            if not isinstance(stored, list) or (type(like) is tuple and len(stored) != len(like)):
                self._refuse(path, f"a list of {len(like)}" if type(like) is tuple else "a list", stored)
            likes = like if type(like) is tuple else [copy.deepcopy(like[0]) for _ in stored]
            return type(like)(self._unpack(stored[n], own, f"{path}[{n}]") for n, own in enumerate(likes))
        fields = Fields(stored, path, self._device)
        value = fields._record(like)
        fields.finish()
        return value

    def _tensor(self, stored: Any, like: Tensor, path: str) -> Tensor:
        fits = isinstance(stored, Tensor) and (stored.dtype, stored.ndim) == (like.dtype, like.ndim)
        if not fits or any(wanted not in (0, own) for wanted, own in zip(like.shape, stored.shape, strict=True)):
            sides = ", ".join(str(side or "any") for side in like.shape)
            self._refuse(path, f"{like.dtype} of shape ({sides})", stored)
        return stored.detach().to("cpu", copy=True)

    def _record(self, like: Any) -> Any:
        if isinstance(like, Saved):
            like._restore(self)
            return like
        values = {name: self.take(name, own) for name, own in _by_name(like).items()}
        if isinstance(like, np.random.Generator):
            spare = {key: values.pop(key) for key in _SPARE_BITS}
            like.bit_generator.state = {**like.bit_generator.state, **spare, "state": values}
            return like
        if not isinstance(like, np.ndarray):
            return type(like)(**values)
        table: Any = np.zeros(max(map(len, values.values())), like.dtype)
        for name, column in values.items():
            if len(column) < len(table):
                self._refuse(f"{self._path}.{name}", f"{len(table)} rows long", len(column))
            table[name] = column
        return table
