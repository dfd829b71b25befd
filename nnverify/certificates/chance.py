"""Find out whether a result rests on the randomised test of concavity."""

import dataclasses
from typing import Any

BY_CHANCE = (
    "this rests on a randomised test, which accepts a false bound with a chance of at most 2^-64 for each proof; "
    "`check --deterministic` factorises instead"
)
_KIND = "lanczos"


def chance_notices(*evidence: Any) -> list[str]:
    """Return the one line that says so, if it does. The evidence may be dataclasses, or their form in JSON."""
    waiting = list(evidence)
    while waiting:
        part = waiting.pop()
        if isinstance(part, tuple | list):
            waiting += part
        elif isinstance(part, dict) or dataclasses.is_dataclass(part):
            fields = part if isinstance(part, dict) else vars(part)
            if getattr(part, "KIND", fields.get("kind")) == _KIND:
                return [BY_CHANCE]
            waiting += fields.values()
    return []
