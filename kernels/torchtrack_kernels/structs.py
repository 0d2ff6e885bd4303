"""Objects whose attributes both Python and compiled code can use, under the same names.

    @struct
    class Window(Struct):
        now: float                                  # also int and bool
        learned: Annotated[Array, float, 4, 4]      # its dtype and its shape; an axis of 0 may have any length
        frames: Annotated[Stretch, FRAME, 0]        # rows of that dtype and shape
        scan: Scan                                  # another struct

Compiled code gets a struct as one pointer, so a call costs the same however much it can reach. It may assign to numbers
and write into arrays. Only Python can give an attribute another array or struct. The struct then keeps that alive, and
refuses one of the wrong type. An attribute with any other annotation is Python's alone.

Numba's own `StructRef` is not used, because each attribute that Python reads of it needs a compiled function.
"""

import ctypes
import functools
import inspect
import typing
import zlib
from typing import Annotated, Any, ClassVar, NamedTuple, Self, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing import templates
from numpy import ndarray as Array

_NUMBERS = {int: ctypes.c_int64, float: ctypes.c_double, bool: ctypes.c_bool}
_WORDS = ctypes.c_int64 * 5  # an array's address, and the lengths of up to four axes
_WORD = ir.IntType(64)
POINTER = ir.IntType(8).as_pointer()


class _Field(NamedTuple):
    """Where an attribute is in its struct, and what it is."""

    offset: int  # bytes
    kind: Any  # its Numba type
    shape: tuple[int, ...] = ()
    between: tuple[int, ...] = ()  # for a stretch's rows, the offsets of its `start` and `stop`


class _StructType(types.Type):
    """Numba's type for a struct. Its name changes with its layout, so that no cached code can misread one."""

    def __init__(self, title: str, fields: dict[str, _Field]) -> None:
        self.fields = fields
        super().__init__(f"{title}_{zlib.crc32(repr(fields).encode()):08x}")


class Struct(ctypes.Structure):
    """The base of a class that is marked with `struct`. Numbers start at zero."""

    _numba_type_: ClassVar[_StructType]
    address: int
    __hash__ = object.__hash__

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        made = super().__new__(cls)
        made.address = ctypes.addressof(made)
        return made

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy takes the values, and none of the addresses."""
        numbers = {name: getattr(self, name) for name, own in self._numba_type_.fields.items() if _is_number(own)}
        return type(self).__new__, (type(self),), {n: v for n, v in vars(self).items() if n != "address"} | numbers

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, name, value)


def _is_number(field: _Field) -> bool:
    return isinstance(field.kind, types.Number | types.Boolean)


class _Reference:
    """An attribute that holds an array or a struct. It has no `__get__`, so Python reads it as any other."""

    def __init__(self, name: str, kind: Any, dtype: Any = None, *shape: int) -> None:
        self._name, self._place = name, f"_{name}_words"
        self._kind, self._dtype, self.shape = kind, None if dtype is None else np.dtype(dtype), shape
        self._ndim = len(shape)
        self._fixed = [(axis, length) for axis, length in enumerate(shape) if length]

    def __set__(self, owner: Struct, value: Any) -> None:
        words = getattr(owner, self._place)
        if value is not None and not isinstance(value, self._kind):
            raise TypeError(f"{self._name} must be of type {self._kind.__name__}")
        if value is None or self._dtype is None:
            words[0] = 0 if value is None else value.address
        elif self._kind is Array:
            self.check(value)
            words[: 1 + value.ndim] = _address(value), *value.shape
        else:
            self.check(value.memory)
            words[0] = value.address
        owner.__dict__[self._name] = value

    def check(self, array: Array) -> None:
        """Refuse an array that compiled code would misread."""
        fits = array.dtype == self._dtype and array.ndim == self._ndim and array.flags.c_contiguous
        for axis, length in self._fixed if fits else ():
            fits &= array.shape[axis] == length
        if not fits:
            raise TypeError(f"{self._name} must be contiguous {self._dtype} of shape {self.shape}, not {array!r:.80}")

    @functools.cached_property
    def numba_type(self) -> Any:
        """What compiled code takes it for."""
        if self._dtype is None:
            return self._kind._numba_type_
        rows = numba.typeof(np.zeros((1,) * len(self.shape), self._dtype))
        if self._kind is Array:
            return rows
        fields = self._kind._numba_type_.fields
        return _StructType(self._kind.__name__, fields | {"rows": _rows_field(rows, self.shape)})


def _rows_field(kind: Any, shape: tuple[int, ...]) -> _Field:
    fields = Stretch._numba_type_.fields
    return _Field(Stretch._memory_words.offset, kind, shape, (fields["start"].offset, fields["stop"].offset))


def _address(array: Array) -> int:
    """`array.ctypes.data`, ten times sooner. NumPy's C API fixes the pointer's place: after the object's header."""
    return ctypes.c_ssize_t.from_address(id(array) + object.__basicsize__).value


S = TypeVar("S", bound=type[Struct])


def struct(cls: S) -> S:
    """Lay out the attributes that a subclass of `Struct` annotates."""
    layout: list[tuple[str, Any]] = []
    references = {}
    numbers = {}
    for name, annotation in inspect.get_annotations(cls).items():
        kind, *form = typing.get_args(annotation) if typing.get_origin(annotation) is Annotated else [annotation]
        if name == "rows" and issubclass(cls, Stretch):
            cls._form = _Reference(name, kind, *form)
        elif kind in _NUMBERS:
            layout.append((name, _NUMBERS[kind]))
            numbers[name] = kind
        elif form or (isinstance(kind, type) and issubclass(kind, Struct)):
            layout.append((f"_{name}_words", _WORDS))
            references[name] = _Reference(name, kind, *form)
    cls._fields_ = layout + vars(cls).get("_more_", [])
    fields = dict(cls._numba_type_.fields) if hasattr(cls, "_numba_type_") else {}
    for name, kind in numbers.items():
        fields[name] = _Field(getattr(cls, name).offset, numba.typeof(kind()))
    for name, reference in references.items():
        setattr(cls, name, reference)
        fields[name] = _Field(getattr(cls, f"_{name}_words").offset, reference.numba_type, reference.shape)
    if form_of_rows := vars(cls).get("_form"):
        fields["rows"] = _rows_field(form_of_rows.numba_type, form_of_rows.shape)
    cls._numba_type_ = _StructType(cls.__name__, fields)
    return cls


@struct
class Stretch(Struct):
    """The rows of `memory` from `start` to `stop`. Compiled code may move those two, and reads them as `rows`.

    Their type is given by a subclass that annotates `rows`, or by the annotation of an attribute that holds one.
    """

    start: int
    stop: int
    memory: Any
    _form: ClassVar[_Reference | None] = None
    _more_: ClassVar = [("_memory_words", _WORDS)]

    def place(self, memory: Array) -> None:
        """Lie in this contiguous array from now on."""
        if self._form:
            self._form.check(memory)
        self._memory_words[: 1 + memory.ndim] = _address(memory), *memory.shape
        self.memory = memory

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.place(self.memory)

    @property
    def rows(self) -> Array:
        """A view, which is valid until it is next placed."""
        return self.memory[self.start : self.stop]


@extending.register_model(_StructType)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, POINTER)


@extending.typeof_impl.register(Struct)
def _type_of(value: Struct, _: Any) -> _StructType:
    return value._numba_type_


@extending.unbox(_StructType)
def _unbox(_: Any, value: Any, api: Any) -> Any:
    address = api.pyapi.object_getattr_string(value, "address")
    pointer = api.pyapi.long_as_voidptr(address)
    api.pyapi.decref(address)
    return extending.NativeValue(pointer)


@extending.infer_getattr
class _Attributes(templates.AttributeTemplate):
    key = _StructType

    def generic_resolve(self, owner: _StructType, name: str) -> Any:  # type: ignore[override]
        return owner.fields[name].kind if name in owner.fields else None


def _at(builder: Any, pointer: Any, offset: int, kind: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [_WORD(offset)]), kind.as_pointer())


@extending.lower_getattr_generic(_StructType)
def _read(context: Any, builder: Any, owner: _StructType, pointer: Any, name: str) -> Any:
    field = owner.fields[name]
    if not isinstance(field.kind, types.Array):
        place = _at(builder, pointer, field.offset, context.get_data_type(field.kind))
        return context.unpack_value(builder, field.kind, place)

    def word(offset: int) -> Any:
        return builder.load(_at(builder, pointer, offset, _WORD))

    item = context.get_data_type(field.kind.dtype)
    shape = [_WORD(length) if length else word(field.offset + 8 + 8 * axis) for axis, length in enumerate(field.shape)]
    strides = [size := _WORD(context.get_abi_sizeof(item))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.load(_at(builder, pointer, field.offset, POINTER))
    if field.between:
        start, stop = map(word, field.between)
        data, shape[0] = builder.gep(data, [builder.mul(start, strides[0])]), builder.sub(stop, start)
    array = context.make_array(field.kind)(context, builder)
    shape, strides = (cgutils.pack_array(builder, own) for own in (shape, strides))
    data = builder.bitcast(data, item.as_pointer())
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
    return array._getvalue()


@extending.lower_setattr_generic(_StructType)
def _write(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    owner, kind = signature.args
    field = owner.fields[name]
    if not _is_number(field):
        raise TypeError(f"only Python can assign to {name}")
    place = _at(builder, values[0], field.offset, context.get_data_type(field.kind))
    context.pack_value(builder, field.kind, context.cast(builder, values[1], kind, field.kind), place)
