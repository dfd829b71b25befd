"""The errors that a user can cause and mend."""

import re
from contextvars import ContextVar
from typing import Any

_LONGEST_QUOTE = 40
_FLAGS = (
    "channels|clip|scale|timeout|jobs|rows|labels|label-column|drop-column|classes|mean|std|eps-scale|tolerance|"
    "after-final|scores|output|fail-under|transform|eps"
)
_ARGUMENTS = {"--no-clip": "clip=None", "--clip LO HI": "clip=(LO, HI)", "--clip 0 1": "clip=(0, 1)"}
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_ESCAPED_BYTES = 0xDC00  # Python decodes a byte that is not UTF-8 to this code plus the byte
is_command_line = ContextVar("is_command_line", default=False)


def quoted(text: str) -> str:
    """Quote a piece of the user's file, cut short enough for a message."""
    return repr(text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "...")


def printable(text: str) -> str:
    """Escape control characters, and the bytes of a name that is not UTF-8. Line breaks stay."""
    return _UNPRINTABLE.sub(lambda found: _escape(ord(found[0])), text)


def _escape(code: int) -> str:
    code -= _ESCAPED_BYTES if _ESCAPED_BYTES <= code < _ESCAPED_BYTES + 256 else 0
    return f"\\x{code:02x}" if code < 256 else f"\\u{code:04x}"


def worded(text: str) -> str:
    """Replace the command-line flags in a message by the names of Python's arguments, unless a command is running."""
    if is_command_line.get():
        return text
    for flag, argument in _ARGUMENTS.items():
        text = text.replace(f" {flag}", f" {argument}")
    return re.sub(rf"(?<![^ ])--({_FLAGS})(?![\w-])(?: (S|\d+(?!,)|first|last|\w+-order)\b)?", _argument, text)


def _argument(flag: re.Match[str]) -> str:
    name = flag[1].replace("drop-column", "drop-columns").replace("-", "_")
    if not flag[2]:
        return f"`{name}`"
    return f'{name}="{flag[2]}"' if flag[2].islower() else f"{name}={flag[2]}"


class InputError(ValueError):
    """A file, argument or option cannot be used. The message names the cause."""

    def __str__(self) -> str:
        return worded(super().__str__())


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
