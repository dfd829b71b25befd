"""Time limits and Ctrl-C.

Steps look at a `Deadline` as they go. Some cannot, such as one factorisation, so `Deadline.held` runs the work on a
thread of its own, and the caller stops waiting for it shortly after the limit.
"""

import contextvars
import math
import numbers
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import Any, TypeVar

from nnverify.errors import InputError, command_line, flag

# How long past its limit a call may go. A command may overrun by a tenth and two seconds, and the rest of that is left
# for starting and ending.
_GRACE_SHARE, _GRACE_SECONDS = 0.08, 1.0
_FIRST_RESULT_SECONDS = 0.5  # more, where giving up leaves nothing to print
_POLL_SECONDS, _LEAST_PATIENCE = 0.05, 0.25
Result = TypeVar("Result")
# Set by the command line on Ctrl-C. Every deadline then counts as passed.
interrupted = threading.Event()
# Whether the caller waits for work that has a result to give at any moment.
has_result = contextvars.ContextVar("has_result", default=False)
# The work that still runs on its own thread. A command does not wait for it as it ends.
unfinished = set[Future[Any]]()


class _Clock:
    """The time that limits are about. It leaves out the one compilation of the kernels."""

    def __init__(self) -> None:
        self._state = math.inf, 0.0  # when it was stopped, and the seconds that it has lost before

    def now(self) -> float:
        stopped, lost = self._state
        return min(time.monotonic(), stopped) - lost

    @contextmanager
    def stopped(self) -> Iterator[None]:
        self._state = stopped, lost = time.monotonic(), self._state[1]
        try:
            yield
        finally:
            self._state = math.inf, lost + time.monotonic() - stopped


clock = _Clock()


class Deadline:
    """The moment at which solvers hand in the multipliers that they have."""

    def __init__(self, seconds: float | None = None, within: "Deadline | None" = None) -> None:
        seconds = checked_timeout(seconds)
        self._is_off: threading.Event = within._is_off if within else threading.Event()
        self._end = math.inf if seconds is None else clock.now() + seconds
        self._grace = _GRACE_SHARE * (seconds or 0) + _GRACE_SECONDS

    @property
    def remaining(self) -> float:
        return 0.0 if interrupted.is_set() or self._is_off.is_set() else max(0.0, self._end - clock.now())

    @property
    def passed(self) -> bool:
        return self.remaining == 0

    @property
    def is_set(self) -> bool:
        return self._end < math.inf

    def share(self, fraction: float) -> "Deadline":
        """Return an earlier deadline that uses only this fraction of the time left."""
        return Deadline(self.remaining * fraction if self.is_set else None, self)

    @property
    def patience(self) -> float:
        """How long a step that cannot be stopped is waited for."""
        return max(self._end + self._grace - clock.now(), _LEAST_PATIENCE)

    def held(self, work: Callable[[], Result], give_up: Callable[[], Result]) -> Result:
        """Return the result of `work`, or of `give_up` if it overruns. The work then ends after its present step."""
        return self._run(work, give_up, self.patience, gives_result=True)

    def awaited(self, work: Callable[[], Result]) -> Result:
        """Return the result of `work` that all else rests on, such as reading the model. If it overruns, raise."""

        def give_up() -> Result:
            raise InputError(f"the time limit passed before there was any result; give a longer {flag('timeout')}")

        return self._run(work, give_up, self.patience + _FIRST_RESULT_SECONDS, gives_result=False)

    def _run(
        self, work: Callable[[], Result], give_up: Callable[[], Result], patience: float, gives_result: bool
    ) -> Result:
        end = clock.now() + patience
        try:
            if not (self.is_set or command_line.is_set()):
                return work()
            outcome, token = _started(work), has_result.set(gives_result)
            try:
                while not wait([outcome], _POLL_SECONDS).done and clock.now() < end:
                    end = min(end, clock.now() + _GRACE_SECONDS) if interrupted.is_set() else end
            finally:
                has_result.reset(token)
        except KeyboardInterrupt:
            self._is_off.set()
            raise
        return outcome.result() if outcome.done() else give_up()


def _started(work: Callable[[], Result]) -> Future[Result]:
    unfinished.add(outcome := Future[Result]())

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)
        unfinished.discard(outcome)

    threading.Thread(target=contextvars.copy_context().run, args=(run,), daemon=True).start()
    return outcome


def checked_timeout(seconds: float | None) -> float | None:
    if seconds is not None and not (isinstance(seconds, numbers.Real) and seconds >= 0):
        raise InputError(f"the timeout must be zero or more seconds, not {seconds}")
    return None if seconds is None else float(seconds)
