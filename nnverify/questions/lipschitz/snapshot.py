"""An attempt as it stands: its bounds for the user, and its claim and evidence for a certificate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nnverify.certificates.claims.lipschitz import ROOM
from nnverify.proof.lipschitz.problem import TargetEvidence
from nnverify.prover.lipschitz.attempt import Attempt, pieces_of
from nnverify.questions.lipschitz.result import LipschitzBound
from nnverify.questions.lipschitz.targets import Targets
from nnverify.spec.targets import TargetGroup, Witness, target_name


@dataclass(frozen=True)
class Snapshot:
    bounds: list[LipschitzBound]
    stated: TargetGroup
    pieces: tuple[TargetEvidence, ...]

    @classmethod
    def of(cls, attempt: Attempt, group: Targets, limit: float | None = None) -> "Snapshot":
        """Copy the attempt's current bounds and witnesses. `limit` is as in `stated_group`."""
        bests = list(attempt.best)
        witnesses = list(attempt.search.witnesses)
        estimates = attempt.search.estimates.tolist()
        seconds = attempt.seconds.tolist()
        pieces = pieces_of(bests)
        products = attempt.norm_products.tolist()
        places = list(range(len(bests)))
        if group.joint:
            places = [int(np.argmax([best.upper for best in bests]))]
            seconds = [sum(seconds)]
            names, products = ["joint"], [max(products)] * len(products)
            steepest = max(range(len(witnesses)), key=lambda k: (witnesses[k].lower, estimates[k]))
            witnesses, estimates = [witnesses[steepest]], [estimates[steepest]]
        else:
            names = list(map(target_name, group.targets))
            witnesses = [replace(witness, direction=None) for witness in witnesses]
        bounds = [
            LipschitzBound(
                target=name,
                upper=bests[k].upper,
                lower=witness.lower,
                witness=witness.point,
                method=bests[k].method,
                seconds=target_seconds,
                norm_product=products[k] if products[k] < np.inf else None,
                estimate=attempt.estimates.get(k),
                slope_estimate=slope if slope and not witness.lower and attempt.search.rounds_too_much else None,
            )
            for name, k, witness, slope, target_seconds in zip(names, places, witnesses, estimates, seconds)
        ]
        return cls(bounds, stated_group(group, [bound.upper for bound in bounds], witnesses, limit), pieces)


def stated_group(
    group: Targets, uppers: Sequence[float], witnesses: Sequence[Witness], limit: float | None
) -> TargetGroup:
    """Return the claim for a certificate, with each bound loosened by `ROOM` so that it checks on other processors.

    No bound is loosened across the `limit` that a verdict is about.
    """

    def loosened(value: float, factor: float) -> float:
        return value if limit is not None and (value > limit) != (value * factor > limit) else value * factor

    return TargetGroup(
        group.targets,
        group.joint,
        upper=tuple(loosened(upper, 1 + ROOM) for upper in uppers),
        witnesses=tuple(replace(witness, lower=loosened(witness.lower, 1 - ROOM)) for witness in witnesses),
    )
