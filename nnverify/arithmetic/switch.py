"""Let `proof/twins.py` stand in for the floating-point steps of a proof."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
twins: ContextVar[dict[str, Any] | None] = ContextVar("twins", default=None)


def has_exact_twin(step: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """While `twins` is set, the function of the same name runs instead. It gets this one first, for suggestions."""

    def suggestion(*args: Any, **kwargs: Any) -> Any:
        token = twins.set(None)
        try:
            return step(*args, **kwargs)
        finally:
            twins.reset(token)

    @functools.wraps(step)
    def chosen(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        table = twins.get()
        return step(*args, **kwargs) if table is None else table[step.__name__.lstrip("_")](suggestion, *args, **kwargs)

    return chosen
