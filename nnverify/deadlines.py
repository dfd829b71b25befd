"""Time limits, and the other settings of a run."""

import contextvars
import math
import numbers
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from nnverify.errors import InputError

# How long past its limit a call may go. The rest of a tenth and two seconds is for starting and ending.
_GRACE_SHARE, _GRACE_SECONDS = 0.08, 1.0
Result = TypeVar("Result")
# Gets a short text at each stage of a run.
Progress = Callable[[str], None]
# Set by the command line on Ctrl-C. Every deadline then counts as passed.
interrupted = threading.Event()
# Set while the command line is ready to end the whole process at its time limit.
is_watched = contextvars.ContextVar("is_watched", default=False)


class Deadline:
    """The moment at which solvers hand in the multipliers that they have."""

    def __init__(self, seconds: float | None = None, within: "Deadline | None" = None) -> None:
        seconds = checked_timeout(seconds)
        self._is_off: threading.Event = within._is_off if within else threading.Event()
        self._end = math.inf if seconds is None else time.monotonic() + seconds

    @property
    def remaining(self) -> float:
        return 0.0 if interrupted.is_set() or self._is_off.is_set() else max(0.0, self._end - time.monotonic())

    @property
    def passed(self) -> bool:
        return self.remaining == 0

    @property
    def is_set(self) -> bool:
        return self._end < math.inf

    def share(self, fraction: float) -> "Deadline":
        """An earlier deadline that uses only this fraction of the time left."""
        return Deadline(self.remaining * fraction if self.is_set else None, self)

    @property
    def patience(self) -> float:
        """How long a step that cannot be stopped is waited for."""
        return min(self.remaining * (1 + _GRACE_SHARE) + _GRACE_SECONDS, threading.TIMEOUT_MAX)

    def held(self, work: Callable[[], Result], give_up: Callable[[], Result]) -> Result:
        """The result of `work`, or else of `give_up`. The work then ends by itself, after its present step."""
        if not self.is_set or is_watched.get():
            return work()
        outcome = Future[Result]()

        def run() -> None:
            try:
                outcome.set_result(work())
            except BaseException as error:
                outcome.set_exception(error)

        threading.Thread(target=contextvars.copy_context().run, args=(run,), daemon=True).start()
        try:
            is_done = bool(wait([outcome], self.patience).done)
        except KeyboardInterrupt:
            self._is_off.set()
            raise
        return outcome.result() if is_done else give_up()


def checked_seed(seed: int) -> int:
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"the seed must be a whole number that is not negative, not {seed!r}")
    return int(seed)


def checked_timeout(seconds: float | None) -> float | None:
    if seconds is not None and not (isinstance(seconds, numbers.Real) and seconds >= 0):
        raise InputError(f"the timeout must be zero or more seconds, not {seconds}")
    return None if seconds is None else float(seconds)
