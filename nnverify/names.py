"""How files and hashes are named."""

import os

_SHOWN_DIGITS = 16
PathLike = str | os.PathLike[str]


def short_hash(sha256: str) -> str:
    """Shorten a hash for printing. A stored one may hold anything, so only letters and digits are shown."""
    return "".join(filter(str.isalnum, sha256[:_SHOWN_DIGITS])) + "..."
