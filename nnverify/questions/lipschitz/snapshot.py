"""An attempt as it stands: its bounds for the user, and its claim and evidence for a certificate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nnverify.certificates.claims.lipschitz import ROOM, TargetEvidence
from nnverify.proof.lipschitz.norm_products import AbsoluteEvidence, NormProductEvidence
from nnverify.prover.lipschitz.attempt import Attempt, Best
from nnverify.questions.lipschitz.result import LipschitzBound
from nnverify.questions.lipschitz.targets import Targets
from nnverify.spec.targets import TargetGroup, Witness, target_name


@dataclass(frozen=True)
class Snapshot:
    bounds: list[LipschitzBound]
    stated: TargetGroup
    pieces: tuple[TargetEvidence, ...]

    @classmethod
    def of(cls, attempt: Attempt, group: Targets, overhead: float) -> "Snapshot":
        """Copy the attempt's current bounds and witnesses. `overhead` is added to the seconds of each bound."""
        bests = list(attempt.best)
        witnesses = list(attempt.search.witnesses)
        estimates = attempt.search.estimates.tolist()
        seconds = attempt.seconds.tolist()
        pieces = _pieces(bests)
        places = list(range(len(bests)))
        if group.joint:
            places = [int(np.argmax([best.upper for best in bests]))]
            seconds = [sum(seconds)]
            names = ["joint"]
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
                seconds=overhead + target_seconds,
                estimate=attempt.estimates.get(k),
                slope_estimate=slope if slope and not witness.lower and attempt.search.rounds_too_much else None,
            )
            for name, k, witness, slope, target_seconds in zip(names, places, witnesses, estimates, seconds)
        ]
        return cls(bounds, stated_group(group, [bound.upper for bound in bounds], witnesses), pieces)


def stated_group(group: Targets, uppers: Sequence[float], witnesses: Sequence[Witness]) -> TargetGroup:
    """Return the claim for a certificate, with each bound loosened by `ROOM` so that it checks on other processors."""
    return TargetGroup(
        group.targets,
        group.joint,
        upper=tuple(upper * (1 + ROOM) for upper in uppers),
        witnesses=tuple(replace(witness, lower=witness.lower * (1 - ROOM)) for witness in witnesses),
    )


def _pieces(bests: Sequence[Best]) -> tuple[TargetEvidence, ...]:
    """Group the targets by evidence.

    Those with the same kind of norm product, or with shared multipliers, are proved together.
    """
    together: dict[str | int, list[int]] = {}
    for k, best in enumerate(bests):
        is_common = best.is_shared or isinstance(best.evidence, NormProductEvidence | AbsoluteEvidence)
        together.setdefault(best.evidence.KIND if is_common else k, []).append(k)
    return tuple(TargetEvidence(tuple(targets), bests[targets[0]].evidence) for targets in together.values())
