"""Decorators for the public functions."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from nnverify.reports.origin import Origin, coming_from, shown

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_CALLBACKS = ("progress", "on_read")


def quiet(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Turn off NumPy's floating-point warnings in a function. An overflow only makes a bound infinite."""

    @wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return call


def reported(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a function `quiet`, and record its call so that a report can say how to repeat it."""
    signature = inspect.signature(function)

    @quiet
    @wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        given: dict[str, Any] = signature.bind(*args, **kwargs).arguments
        texts = [
            f"{name}={shown(name, value)}" if name in kwargs else shown(name, value)
            for name, value in given.items()
            if name not in _CALLBACKS
        ]
        with coming_from(Origin.of(f"nnverify.{function.__name__}({', '.join(texts)})", given)):
            return function(*args, **kwargs)

    return call
