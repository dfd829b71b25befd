"""The arithmetic in which the steps of a proof run. It is passed down from whoever asks for the proof."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class Arithmetic:
    """Double precision, in which each step allows for its own rounding. `proof/exact.py` has the exact one."""

    is_exact = False
    compiles = True  # whether a kernel may stand in for a step, which then does not go through `run`
    factorises = False  # whether a factorisation must take the place of the randomised test of concavity
    tilts = True  # whether CROWN keeps rounding from choosing its relaxations; see `proof/retries.py`
    has_horizon = True  # whether CROWN's backward pass stops early in a very deep network

    def run(self, step: Callable[_Arguments, _Result], *given: _Arguments.args, **more: _Arguments.kwargs) -> _Result:
        return step(*given, **more)


class Deterministic(Arithmetic):
    """Double precision without the randomised test of concavity."""

    factorises = True


FLOATS = Arithmetic()
