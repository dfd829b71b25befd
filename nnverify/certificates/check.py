"""`check`: prove a certificate's claim again, from the model and the multipliers alone. No solver is imported."""

import hashlib
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnverify.certificates.archive import Certificate
from nnverify.certificates.claims.cases import cases_of
from nnverify.certificates.claims.lipschitz import LipschitzStatement
from nnverify.certificates.claims.robustness import check_robustness
from nnverify.certificates.evidence.ranges import require_refuted
from nnverify.errors import InputError, Rejected, TooLargeError
from nnverify.network.graph import Network
from nnverify.readers.models.load import load
from nnverify.readers.properties.vnnlib import parse_property
from nnverify.resources import one_thread
from nnverify.storage import PathLike

_LARGEST_EXACT = 400


@dataclass(frozen=True)
class CheckResult:
    """If `accepted`, `claims` are the sentences that were proved; otherwise `reason` says where the proof fails."""

    accepted: bool
    claims: tuple[str, ...] = ()
    reason: str = ""

    def __bool__(self) -> bool:
        return self.accepted


def check(
    certificate: PathLike, model: Any, *, exact: bool = False, input_shape: Sequence[int] | None = None
) -> CheckResult:
    """Check a certificate against a model, which is a path, a `Network` or a `torch.nn.Module`.

    With `exact`, the check is repeated in rational arithmetic. A file that cannot be read raises `InputError`.
    """
    stored, network = Certificate.load(certificate), load(model, input_shape)
    checkers = {"lipschitz": LipschitzStatement.check, "certify": check_robustness, "verify": _check_property}
    if stored.kind not in checkers:
        raise InputError(f"{certificate}: it is a certificate of the unknown kind {stored.kind[:40]!r}")
    arithmetic = _exact_arithmetic(network) if exact else nullcontext()
    if stored.model != network.sha256:
        return CheckResult(
            False,
            reason=f"it is for the model with SHA-256 {stored.model[:16]}..., and {network.name} has "
            f"{network.sha256[:16]}...",
        )
    try:
        with one_thread():
            claims = checkers[stored.kind](network, stored.claim, stored.proof)
            if exact:
                with arithmetic:
                    checkers[stored.kind](network, stored.claim, stored.proof)
    except Rejected as error:
        return CheckResult(False, reason=str(error))
    except TooLargeError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError) as error:
        return CheckResult(False, reason=f"its evidence does not fit the claim: {error}")
    return CheckResult(True, tuple(claims))


def _exact_arithmetic(network: Network) -> AbstractContextManager[None]:
    if (size := network.input_size + sum(layer.size for layer in network.layers)) > _LARGEST_EXACT:
        raise TooLargeError(
            f"the exact check is for up to {_LARGEST_EXACT} inputs, neurons and outputs, and {network.name} "
            f"has {size:,}; leave out --exact"
        )
    try:
        from nnverify.proof.exact.steps import exact_arithmetic
    except ImportError:
        raise InputError("the exact check needs python-flint: install nnverify with the extra [exact]") from None
    return exact_arithmetic()


def _check_property(network: Network, claim: dict[str, Any], proof: dict[str, Any]) -> list[str]:
    spec = parse_property(claim["property"], "the stored property")
    cases, name = (
        cases_of(spec, network),
        f"the stored property (SHA-256 {hashlib.sha256(spec.text.encode()).hexdigest()[:16]}...)",
    )
    if claim["verdict"] == "sat":
        witness = np.array(proof["witness"], dtype=float).reshape(network.input_size)
        if not spec.satisfied_by(witness, network.replay(witness[None])[0], network(witness)[0]):
            raise Rejected("its witness does not satisfy the property")
        return [f"sat: the stored input satisfies {name}"]
    for number, (case, own) in enumerate(zip(cases, proof["cases"], strict=True)):
        groups = list(zip(case.groups, own["groups"], strict=True))
        require_refuted(case.layers(network), case.region.outer, groups, own["presolves"], f"input box {number}")
    return [f"unsat: no input satisfies {name}"]
