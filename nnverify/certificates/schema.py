"""Parse JSON values into frozen dataclasses. The annotations of a class are its schema, which msgspec enforces.

An `int` is never negative unless it is `Signed`, and never a boolean. A `float` is never NaN. An array has the layout
that its annotation gives. A class with a `KIND` is stored with the field `kind`, which picks it out of a union, or
out of a family in `kinds.py`. A field may be absent only if it has a default, and an unknown field is an error.
Rules that join several fields are in each class's `__post_init__`.

msgspec takes unions only of its own tagged structs, so each dataclass gets a struct with the same fields.
"""

import dataclasses
import math
import operator
import re
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from functools import cache, reduce
from typing import Annotated, Any, ClassVar, Union, get_args, get_origin, get_type_hints

import msgspec
import numpy as np

from nnverify.arithmetic.rounding import ProcessorModeError
from nnverify.arrays import ArraySpec, Signed
from nnverify.certificates.kinds import FAMILIES
from nnverify.errors import Rejected, TooLargeError

_LARGEST_INTEGER = 2**62
_FRACTION = re.compile(r"(-?[0-9a-f]{1,50000})/([1-9a-f][0-9a-f]{0,50000})")
_KIND_NAMES = {"f": "floats", "i": "integers", "u": "bytes", "fu": "floats or bytes"}
# Evidence that does not fit its network raises one of these, in the schema or in NumPy.
_MISFITS = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError)


class Malformed(ValueError):
    """A stored value does not fit the schema. The message names the place."""


def parsed(cls: Any, value: Any, name: str) -> Any:
    """Convert a JSON value to the dataclass `cls`, or raise `Malformed`. `name` names the value in messages."""
    try:
        return msgspec.convert(value, _schema(cls), dec_hook=lambda stored, entry: stored(entry)).parsed
    except msgspec.ValidationError as error:
        raise Malformed(f"{name}: {error}") from None


@cache
def field_hints(cls: Any) -> dict[str, Any]:
    hints = get_type_hints(cls, include_extras=True)
    return {field.name: hints[field.name] for field in dataclasses.fields(cls)}


class _StoredRecord(msgspec.Struct, forbid_unknown_fields=True, dict=True):
    """The fields of an instance of `_dataclass`. Once they are validated, `parsed` is that instance."""

    _dataclass: ClassVar[Any]

    def __post_init__(self) -> None:
        self.parsed = self._dataclass(**{name: _unwrapped(getattr(self, name)) for name in self.__struct_fields__})


class _StoredArray:
    layout: ClassVar[ArraySpec]

    def __init__(self, value: Any) -> None:
        layout = self.layout
        if not (isinstance(value, np.ndarray) and value.ndim == layout.axes and value.dtype.kind in layout.kinds):
            raise ValueError(f"Expected an array of {_KIND_NAMES[layout.kinds]} of rank {layout.axes}")
        with np.errstate(invalid="ignore"):  # every allowance for rounding is one for double precision
            self.parsed = value.astype(float, copy=False) if value.dtype.kind == "f" else value


class _StoredFraction:
    def __init__(self, value: Any) -> None:
        if not (isinstance(value, str) and (match := _FRACTION.fullmatch(value))):
            raise ValueError("Expected a fraction of two hexadecimal integers")
        self.parsed = Fraction(int(match[1], 16), int(match[2], 16))


def _unwrapped(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):  # msgspec can exclude NaN only together with infinity
        raise ValueError("Expected a number, got NaN")
    return tuple(map(_unwrapped, value)) if isinstance(value, tuple) else getattr(value, "parsed", value)


_SCALARS = {
    int: Annotated[int, msgspec.Meta(ge=0, lt=_LARGEST_INTEGER)],
    Signed: Annotated[int, msgspec.Meta(gt=-_LARGEST_INTEGER, lt=_LARGEST_INTEGER)],
    Fraction: _StoredFraction,
}


def _schema(hint: Any) -> Any:
    """Return the type that msgspec validates in place of an annotation."""
    origin, arguments = get_origin(hint), get_args(hint)
    if hint in FAMILIES:
        return reduce(operator.or_, map(_struct, FAMILIES[hint].values()))
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return _struct(hint)
    if origin in (Union, types.UnionType):
        return reduce(operator.or_, map(_schema, arguments))
    if origin is tuple:
        return types.GenericAlias(tuple, tuple(map(_schema, arguments)))
    if origin is Annotated and isinstance(arguments[1], ArraySpec):
        return type("array", (_StoredArray,), {"layout": arguments[1]})
    return _SCALARS.get(hint, hint)


@cache
def _struct(cls: Any) -> Any:
    """Return the struct of a dataclass. Its annotations are texts, so that a class may hold its own kind."""
    fields = []
    for field in dataclasses.fields(cls):
        default = msgspec.NODEFAULT if field.default is dataclasses.MISSING else field.default
        fields.append((field.name, f"_schema(_hints[{field.name!r}])", default))
    tag: Any = {"tag_field": "kind", "tag": cls.KIND} if hasattr(cls, "KIND") else {}
    namespace = {"_dataclass": cls, "_schema": _schema, "_hints": field_hints(cls)}
    return msgspec.defstruct(cls.__name__, fields, bases=(_StoredRecord,), namespace=namespace, kw_only=True, **tag)


def holds(prove: Callable[[], object]) -> bool:
    """Return whether a check of stored evidence ends without rejecting it."""
    try:
        with misfits_rejected(), np.errstate(all="ignore"):
            prove()
    except Rejected:
        return False
    return True


@contextmanager
def misfits_rejected() -> Iterator[None]:
    """Turn the errors that malformed evidence causes into `Rejected`. Limits of the machine stay what they are."""
    try:
        yield
    except (TooLargeError, ProcessorModeError):
        raise
    except _MISFITS as error:
        raise Rejected(f"its evidence does not fit the claim: {error}") from None
