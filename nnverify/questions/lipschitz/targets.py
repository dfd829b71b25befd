"""Turn a user's `output`, `margin` and `joint` into groups of targets."""

import itertools
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnverify.errors import InputError
from nnverify.spec.targets import Target


@dataclass(frozen=True)
class Targets:
    """Targets that are each bounded separately; or with `joint`, all outputs as one vector."""

    targets: tuple[Target, ...]
    joint: bool

    @classmethod
    def whole(cls, outputs: int) -> "Targets":
        return cls(tuple((k,) for k in range(outputs)), joint=True)


def chosen_groups(name: str, outputs: int, output: Any, margin: Any, joint: bool) -> list[Targets]:
    """Return the chosen targets of a model with this name and so many outputs. By default, each output is one."""
    separate = _listed(name, outputs, output, margin)
    if not joint:
        return [Targets(separate or Targets.whole(outputs).targets, joint=False)]
    return [Targets(separate, joint=False), Targets.whole(outputs)] if separate else [Targets.whole(outputs)]


def _listed(name: str, outputs: int, output: Any, margin: Any) -> tuple[Target, ...]:
    if isinstance(margin, str) and margin == "all":
        if outputs < 2:
            raise InputError(f"{name} has one output, so it has no margins")
        margin = list(itertools.combinations(range(outputs), 2))
    try:
        targets: list[Target] = [(operator.index(k),) for k in np.ravel([] if output is None else output)]
        pairs: Any = [] if margin is None or not len(margin) else np.atleast_2d(margin)
        targets += [(operator.index(i), operator.index(j)) for i, j in pairs]
    except (TypeError, ValueError):
        raise InputError('an output is a whole number, and a margin is a pair of them or "all"') from None
    for target in targets:
        if wrong := [k for k in target if not 0 <= k < outputs]:
            raise InputError(f"output {wrong[0]} is out of range: {name} has outputs 0 to {outputs - 1}")
        if len(set(target)) < len(target):
            raise InputError(f"a margin needs two different outputs, not {target[0]} twice")
    return tuple(targets)
