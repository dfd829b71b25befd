"""Parse JSON values into frozen dataclasses. The annotations of a class are its schema, and are enforced strictly.

An `int` is never negative unless it is `Signed`, and never a boolean. A `float` is never NaN. An array has the layout
that its annotation gives. A class with a `KIND` is stored with the field `kind`, which picks it out of a union, or
out of a family in `kinds.py`. A field may be absent only if it has a default, and an unknown field is an error.
Rules that join several fields are in each class's `__post_init__`.
"""

import dataclasses
import math
import re
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from functools import cache
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from nnverify.arithmetic.rounding import ProcessorModeError
from nnverify.arrays import ArraySpec, Signed
from nnverify.certificates.kinds import FAMILIES
from nnverify.errors import Rejected, TooLargeError, quoted

_LARGEST_INTEGER = 2**62
_FRACTION = re.compile(r"(-?[0-9a-f]{1,50000})/([1-9a-f][0-9a-f]{0,50000})")
_KIND_NAMES = {"f": "floats", "i": "integers", "u": "bytes", "fu": "floats or bytes"}
# Evidence that does not fit its network raises one of these, in the schema or in NumPy.
_MISFITS = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError)


class Malformed(ValueError):
    """A stored value does not fit the schema. The message names the place."""


@cache
def field_hints(cls: Any) -> dict[str, Any]:
    hints = get_type_hints(cls, include_extras=True)
    return {field.name: hints[field.name] for field in dataclasses.fields(cls)}


def parsed(hint: Any, value: Any, place: str) -> Any:
    """Convert a JSON value to the type `hint`, or raise `Malformed`. `place` names the value in messages."""
    origin = get_origin(hint)
    arguments = get_args(hint)
    if origin in (Union, types.UnionType):
        return _parsed_choice(arguments, value, place)
    if origin is tuple:
        return _parsed_tuple(arguments, value, place)
    if hint in FAMILIES:
        return _parsed_member(FAMILIES[hint], value, place)
    if dataclasses.is_dataclass(hint):
        return _parsed_record(hint, value, place)
    if origin is Annotated and isinstance(layout := arguments[1], ArraySpec):
        fits = isinstance(value, np.ndarray) and value.ndim == layout.axes and value.dtype.kind in layout.kinds
        if fits and value.dtype.kind == "f":
            with np.errstate(invalid="ignore"):  # every allowance for rounding is one for double precision
                value = value.astype(float, copy=False)
        expected = f"an array of {_KIND_NAMES[layout.kinds]} of rank {layout.axes}"
    elif origin is Literal:
        fits = any(type(value) is type(o) and value == o for o in arguments)
        expected = f"one of {arguments}"
    elif hint == Signed:
        fits = type(value) is int and abs(value) < _LARGEST_INTEGER
        expected = "an integer"
    elif hint is int:
        fits = type(value) is int and 0 <= value < _LARGEST_INTEGER
        expected = "an integer that is not negative"
    elif hint is Fraction:
        match = _FRACTION.fullmatch(value) if type(value) is str else None
        value = match and Fraction(int(match[1], 16), int(match[2], 16))
        fits = match is not None
        expected = "a fraction of two hexadecimal integers"
    elif hint is float:
        value = float(value) if type(value) is int and abs(value) < 2**53 else value
        fits = type(value) is float and not math.isnan(value)
        expected = "a number"
    else:
        fits = type(value) is hint
        expected = {bool: "true or false", str: "a text"}[hint]
    if not fits:
        raise Malformed(f"{place} must be {expected}")
    return value


def _parsed_member(family: dict[str | None, Any], value: Any, place: str) -> Any:
    """Parse a value as the class of a family that its `kind` names."""
    kind = value.get("kind") if isinstance(value, dict) else None
    if not isinstance(kind, str | None) or kind not in family:
        raise Malformed(f"{place} must have one of the kinds {', '.join(map(str, family))}")
    return _parsed_record(family[kind], value, place)


def _parsed_choice(options: tuple[Any, ...], value: Any, place: str) -> Any:
    """Parse a value as one member of a union: None, its only other type, or the class that its `kind` names."""
    if value is None and type(None) in options:
        return None
    others = [option for option in options if option is not type(None)]
    if len(others) == 1:
        return parsed(others[0], value, place)
    for option in others:
        if isinstance(value, dict) and isinstance(value.get("kind"), str) and value["kind"] == option.KIND:
            return _parsed_record(option, value, place)
    raise Malformed(f"{place} must have one of the kinds {', '.join(option.KIND for option in others)}")


def _parsed_tuple(arguments: tuple[Any, ...], value: Any, place: str) -> tuple[Any, ...]:
    if not isinstance(value, list):
        raise Malformed(f"{place} must be a list")
    hints = entry_hints(arguments, len(value))
    if len(hints) != len(value):
        raise Malformed(f"{place} must have {len(hints)} entries")
    return tuple(parsed(hint, entry, f"{place}[{k}]") for k, (hint, entry) in enumerate(zip(hints, value)))


def entry_hints(arguments: tuple[Any, ...], count: int) -> tuple[Any, ...]:
    """Return the type of each entry of a tuple. `tuple[T, ...]` gives T `count` times."""
    return arguments[:1] * count if arguments[-1] is Ellipsis else arguments


def _parsed_record(cls: Any, value: Any, place: str) -> Any:
    if not isinstance(value, dict):
        raise Malformed(f"{place} must be an object")
    given, hints = dict(value), field_hints(cls)
    if hasattr(cls, "KIND"):
        parsed(Literal[cls.KIND], given.pop("kind", None), f"{place}.kind")
    for name in given.keys() - hints.keys():
        raise Malformed(f"{place} has the unknown field {quoted(name)}")
    for field in dataclasses.fields(cls):
        if field.name not in given and field.default is dataclasses.MISSING:
            raise Malformed(f"{place} lacks the field {field.name!r}")
    fields = {name: parsed(hints[name], entry, f"{place}.{name}") for name, entry in given.items()}
    try:
        return cls(**fields)
    except ValueError as error:
        raise Malformed(f"{place}: {error}") from None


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
