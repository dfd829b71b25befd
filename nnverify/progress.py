"""The texts that say how far a run has come."""

from collections.abc import Callable

# Gets a short text at each stage of a run.
Progress = Callable[[str], None]


class Counted(str):
    """A text for a `progress` callback, which also carries the numbers for a progress bar."""

    done: int
    total: int


def counted(text: str, done: int, total: int) -> Counted:
    """Return the text, marked as saying that `done` of `total` parts are finished."""
    marked = Counted(text)
    marked.done, marked.total = done, total
    return marked
