"""The errors that a user can cause and mend."""

import re
import threading
from typing import Any

_LONGEST_QUOTE = 40
_OTHER_FLAGS = {"drop_columns": "drop-column", "inputs": "data"}  # by the argument that they stand for
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_ESCAPED_BYTES = 0xDC00  # Python decodes a byte that is not UTF-8 to this code plus the byte
command_line = threading.Event()  # set while a command runs


def quoted(text: str) -> str:
    """Quote a piece of the user's file, cut short enough for a message."""
    return repr(text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "...")


def printable(text: str) -> str:
    """Escape control characters, and the bytes of a name that is not UTF-8. Line breaks stay."""
    return _UNPRINTABLE.sub(lambda found: _escape(ord(found[0])), text)


def _escape(code: int) -> str:
    code -= _ESCAPED_BYTES if _ESCAPED_BYTES <= code < _ESCAPED_BYTES + 256 else 0
    return f"\\x{code:02x}" if code < 256 else f"\\u{code:04x}"


def flag_or_argument(in_command: str, in_python: str) -> str:
    """Return one of two spellings for a message: the first while a command runs, and otherwise the second."""
    return in_command if command_line.is_set() else in_python


def flag(name: str, value: object = None) -> str:
    """Return how the user would write this argument, with any value: as a command's flag, or in a Python call."""
    option = f"--{_OTHER_FLAGS.get(name, name.replace('_', '-'))}"
    if value is None:
        return flag_or_argument(option, f"`{name}`")
    return flag_or_argument(f"{option} {value}", f'{name}="{value}"' if isinstance(value, str) else f"{name}={value}")


class InputError(ValueError):
    """A file, argument or option cannot be used. The message names the cause."""


class TooLargeError(InputError):
    """The problem does not fit in the memory at hand."""


class ReportError(InputError):
    """The work is done, but its report cannot be written. `result` is what the call would have returned."""

    def __init__(self, message: str, result: Any) -> None:
        super().__init__(message)
        self.result = result


class Rejected(Exception):
    """A certificate does not prove what it claims. The message says where it fails."""


class NoCertificateError(InputError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"there is no certificate: {reason}")
