"""Hold a command to its time limit even where a step cannot be stopped, such as reading a file or one factorisation."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from nnverify.cli.output import BAD_INPUT, UNEXPECTED, echo, end_progress
from nnverify.deadlines import Deadline
from nnverify.errors import InputError


class Watchdog:
    """`give_up` prints what is known at that moment. A command replaces it as it learns more."""

    def __init__(self, timeout: float | None) -> None:
        self.timeout = timeout
        self.deadline = Deadline(timeout)
        self.give_up: Callable[[], None] = self._without_result
        self._ending = threading.Lock()

    def _without_result(self) -> None:
        raise InputError(
            f"the time limit of {self.timeout:g} s passed before there was any result; give a longer --timeout"
        )

    @contextmanager
    def watching(self) -> Iterator[None]:
        """It ends the whole process, so it does nothing where the output goes to a caller within the process."""
        if not self.deadline.is_set or sys.stdout is not sys.__stdout__:
            yield
            return
        timer = threading.Timer(self.deadline.patience, self._end)
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            self._ending.acquire()  # if the timer has it, the process ends here
            timer.cancel()

    def _end(self) -> None:
        if not self._ending.acquire(blocking=False):
            return
        status = UNEXPECTED
        try:
            end_progress()
            self.give_up()
            status = 0
        except InputError as error:
            echo(f"Error: {error}", err=True)
            status = BAD_INPUT
        finally:
            sys.stdout.flush()
            _kill_children()
            os._exit(status)


def _kill_children() -> None:
    import psutil

    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            child.kill()
