"""The errors that a user can cause and mend."""


class InputError(ValueError):
    """A file, argument or option cannot be used. The message names the cause."""


class TooLargeError(InputError):
    """The problem does not fit in the memory at hand."""


class Rejected(Exception):
    """A certificate does not prove what it claims. The message says where it fails."""
