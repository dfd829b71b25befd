"""Lipschitz claims as a certificate states them, and their check."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from nnverify.arrays import Matrix
from nnverify.certificates.evidence.ranges import proved_ranges
from nnverify.certificates.evidence.steepness import Steepness
from nnverify.decimals import rounded_up
from nnverify.errors import Rejected
from nnverify.network.graph import Network
from nnverify.network.regions import Ball, Region
from nnverify.proof.linear import Domain

# A stated bound leaves this much room, since another machine may round the same proof differently.
ROOM = 1e-7


def target_rows(targets: Sequence[Sequence[int]], outputs: int) -> Matrix:
    """A target is [output] or, for a margin, [i, j]."""
    entries = np.array(
        [(row, operator.index(k), sign) for row, target in enumerate(targets) for k, sign in zip(target, (1, -1))]
    )
    return sparse.csr_array(
        (entries[:, 2].astype(float), (entries[:, 0], entries[:, 1])), shape=(len(targets), outputs)
    )


def stated_domain(stated: dict[str, Any], size: int) -> Domain:
    lower, upper = (np.array(stated[end], dtype=float).reshape(size) for end in ("lower", "upper"))
    center = None if stated["center"] is None else np.array(stated["center"], dtype=float).reshape(size)
    radius = float(stated["radius"])
    if not (
        np.all(lower <= upper)
        and radius >= 0
        and np.isfinite([lower, upper, lower if center is None else center]).all()
    ):
        raise ValueError("its region is empty or not finite")
    return Domain(lower, upper, center, radius)


def described(domain: Domain | None) -> str:
    if domain is None:
        return "on all inputs"
    if domain.center is not None:
        around = Ball(domain.center, domain.radius).outer
        cut = np.any(domain.lower > around.lower) or np.any(domain.upper < around.upper)
        return f"on the stored l2 ball of radius {domain.radius:g}" + ", cut to the stored box" * bool(cut)
    return f"on the stored box, of widths up to {(domain.upper - domain.lower).max():g}"


class LipschitzStatement:
    @staticmethod
    def label(target: Sequence[int]) -> str:
        return f"output {target[0]:d}" if len(target) == 1 else f"margin {target[0]:d}-{target[1]:d}"

    @staticmethod
    def group(
        targets: list[list[int]], joint: bool, bests: Sequence[Any]
    ) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """The claim about some targets, and its evidence: each piece with the targets that it proves."""
        pieces: dict[Any, dict[str, Any]] = {}
        for k, best in enumerate(bests):
            kind = best.evidence["kind"]
            key = kind if kind in ("product", "absolute") else id(best.evidence) if best.shared else -k - 1
            pieces.setdefault(key, {"targets": [], "evidence": best.evidence})["targets"].append(k)
        uppers = [best.upper * (1 + ROOM) for best in bests]
        return {"targets": targets, "joint": joint, "upper": [max(uppers)] if joint else uppers}, list(pieces.values())

    @staticmethod
    def written(
        euclidean: bool, region: Region | None, groups: list[Any], record: Any, pinned: bool
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        claim = {
            "norm": "2" if euclidean else "inf",
            "region": region and vars(region.outer),
            "groups": [g[0] for g in groups],
        }
        return claim, {"ranges": record, "pinned": pinned, "groups": [g[1] for g in groups]}

    @classmethod
    def check(cls, network: Network, claim: dict[str, Any], proof: dict[str, Any]) -> list[str]:
        """The sentences that are proved."""
        euclidean = {"2": True, "inf": False}[claim["norm"]]
        domain = None if claim["region"] is None else stated_domain(claim["region"], network.input_size)
        ranges = (
            None
            if domain is None or proof["ranges"] is None
            else proved_ranges(network.layers, domain, proof["ranges"])
        )
        lines = []
        for group, pieces in zip(claim["groups"], proof["groups"], strict=True):
            targets, joint = group["targets"], bool(group["joint"])
            if any((len(target), len(set(target))) not in ((1, 1), (2, 2)) for target in targets) or (
                joint and targets != [[k] for k in range(network.output_size)]
            ):
                raise ValueError("its targets are malformed")
            layers = network.observed(target_rows(targets, network.output_size))
            steepness = Steepness(
                layers, network.input_size, euclidean, joint and euclidean, ranges, bool(proof["pinned"])
            )
            bounds = np.full(steepness.targets, np.inf)
            for piece in pieces:
                places = np.array(piece["targets"], int).ravel()
                bounds[places] = steepness.only(places).proved(piece["evidence"])
            labels = ["the output vector"] if joint else map(cls.label, targets)
            for label, stated, bound in zip(labels, group["upper"], [bounds.max()] if joint else bounds, strict=True):
                if not bound <= stated:
                    raise Rejected(
                        f"for {label} it claims {stated:.9g}, but its evidence proves only {rounded_up(bound, 9)}"
                    )
                lines.append(
                    f"{label} has an l-{claim['norm']} Lipschitz constant of at most {rounded_up(stated)} "
                    f"{described(domain)}"
                )
        return lines
