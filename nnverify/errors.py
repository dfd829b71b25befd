"""The errors that a user can cause and mend."""

_LONGEST_QUOTE = 40


def quoted(text: str) -> str:
    """A piece of the user's file, short enough for a message."""
    return repr(text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "...")


class InputError(ValueError):
    """A file, argument or option cannot be used. The message names the cause."""


class TooLargeError(InputError):
    """The problem does not fit in the memory at hand."""


class Rejected(Exception):
    """A certificate does not prove what it claims. The message says where it fails."""
