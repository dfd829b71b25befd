"""`check`: prove a certificate's claim again, from the model and the multipliers alone. No solver is imported."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnverify.arithmetic.floats import FLOATS, Arithmetic, Deterministic
from nnverify.arithmetic.rounding import require_ieee_mode
from nnverify.certificates.archive import read_archive
from nnverify.certificates.chance import chance_notices
from nnverify.certificates.claims.jacobians import JacobianCertificate
from nnverify.certificates.claims.lipschitz import LipschitzCertificate
from nnverify.certificates.claims.local import LocalCertificate
from nnverify.certificates.claims.output_ranges import RangeCertificate
from nnverify.certificates.claims.problems import ProblemCertificate, named_problem
from nnverify.certificates.claims.properties import PropertyCertificate
from nnverify.certificates.claims.robustness import RobustnessCertificate
from nnverify.certificates.kinds import by_kind
from nnverify.certificates.schema import misfits_rejected, parsed
from nnverify.cores import one_thread
from nnverify.errors import InputError, Rejected, TooLargeError, flag, quoted
from nnverify.legacy.opening import StoredFormat, open_certificate
from nnverify.names import PathLike, short_hash
from nnverify.network.graph import Network
from nnverify.network.layers import require_relus
from nnverify.proof.retries import AsRounded, BestOfSlopes
from nnverify.readers.models.load import InputShape, load

_CERTIFICATES = by_kind(
    LipschitzCertificate,
    LocalCertificate,
    RobustnessCertificate,
    PropertyCertificate,
    RangeCertificate,
    JacobianCertificate,
    ProblemCertificate,
)
_LARGEST_EXACT = 400
_LOCAL = "local lipschitz"
_OTHER_HASH = (
    "the certificate names another SHA-256, as it may if another processor multiplied this module's weights; "
    "its claims were proved for the module that was given"
)


@dataclass(frozen=True)
class CheckResult:
    """If `accepted`, `claims` are the sentences that were proved; otherwise `reason` says where the proof fails.

    `model` names the model or problem, with its hash. `notices` say how it was read, and whether chance had a part.
    """

    accepted: bool
    claims: tuple[str, ...] = ()
    reason: str = ""
    model: str = ""
    notices: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.accepted


def check(
    certificate: PathLike,
    model: Any,
    *,
    exact: bool = False,
    deterministic: bool = False,
    input_shape: InputShape | None = None,
    data: Any = None,
    labels: Any = None,
    label_column: Any = None,
    drop_columns: Any = None,
    classes: Any = None,
    scale: float | None = None,
    channels: str | None = None,
    property: PathLike | None = None,
    networks: Mapping[str, Any] | None = None,
) -> CheckResult:
    """Prove a certificate's claim again. A file that cannot be read raises `InputError`.

    Args:
        certificate: its path.
        model: a path, a `Network` or a `torch.nn.Module`; for a bound of `pop`, the problem or its file.
        exact: repeat the check in rational arithmetic.
        deterministic: factorise each matrix that the randomised test would take. Raises `TooLargeError` if one does
            not fit into memory. `exact` does so too.
        input_shape: as in `load`.
        data: confirm that a claim of `certify` or `local_lipschitz` is about this data.
        labels, label_column, drop_columns, classes, scale, channels: for reading `data`, as in `certify`.
        property: confirm that a claim of `verify` is about this file.
        networks: the further models of a property, as in `verify`.
    """
    require_ieee_mode()
    stored_format, fields = open_certificate(*read_archive(certificate))
    kind = fields.get("kind")
    if not isinstance(kind, str) or kind not in _CERTIFICATES:
        raise InputError(f"{certificate}: it is a certificate of the unknown kind {quoted(str(kind))}")
    for_data = (labels, label_column, drop_columns, classes, scale, channels)
    if data is None and any(option is not None for option in for_data):
        raise InputError("labels, columns, classes, channels and a scale go with the data to check against")
    extras = (("data", data, "certify"), ("a property", property, "verify"), ("networks", networks or None, "verify"))
    for name, given, command in extras:
        if given is not None and kind != command and (name, kind) != ("data", _LOCAL):
            raise InputError(f"{certificate}: it is from {kind}, and only one from {command} is checked against {name}")
    if data is not None or property is not None:  # the readers of data would delay every other check
        from nnverify.certificates.sources import model_and_data, same_data, same_property
    title, other_model, notices = "", "", tuple[str, ...]()
    try:
        if kind == "pop":
            subject, name, sha256 = named_problem(model, fields)
        else:
            if data is None:
                subject = load(model, input_shape)
            else:
                subject, data = model_and_data(model, input_shape, data, labels, label_column, drop_columns)
            name = subject.name
            sha256 = subject.sha256
            notices = subject.notices
            if stored_format.names(subject, fields.get("model")):
                sha256 = fields["model"]
            if subject._has_given_shape:  # its hash alone may not say which function is meant
                name += f" on inputs of shape {subject.input_shape}"
        title = f"{name} (SHA-256 {short_hash(sha256)})"
        arithmetic = _exact_arithmetic(subject) if exact else None
        with misfits_rejected():
            if fields["model"] != sha256:
                other_model = f"it is for the model with SHA-256 {short_hash(str(fields['model']))}, not for {title}"
                if kind == "pop" or not subject._is_hash_rounded:
                    raise Rejected(other_model)
            fields, subject = stored_format.upgraded(fields, subject)
            stored = parsed(_CERTIFICATES[kind], fields, "the certificate")
        subjects = [subject]
        if kind == "verify":
            subjects.append(_other_networks(stored.claim, networks or {}, stored_format))
        claims = [] if data is None else [same_data(stored, subject, data, scale, channels, classes)]
        claims += [] if property is None else [same_property(stored.claim, property)]
        claims = _proved(stored, subjects, Deterministic() if deterministic else FLOATS) + claims
        if arithmetic is not None:
            _proved(stored, subjects, arithmetic)
    except Rejected as error:
        return CheckResult(False, reason=other_model or str(error), model=title, notices=notices)
    notices += (_OTHER_HASH,) if other_model else ()
    notices += () if deterministic or exact else tuple(chance_notices(fields))
    return CheckResult(True, tuple(claims), model=title, notices=notices)


def _proved(stored: Any, subjects: list[Any], arithmetic: Arithmetic) -> list[str]:
    """Return the sentences that are proved. A proof that fails is tried again as other processors might run it."""

    def attempt(way: Arithmetic) -> list[str]:
        with misfits_rejected(), one_thread(), np.errstate(all="ignore"):
            return stored.check(*subjects, way)

    try:
        return attempt(arithmetic)
    except Rejected:
        for retry in (AsRounded, BestOfSlopes):
            with suppress(Rejected):
                return attempt(retry(arithmetic))
        raise


def _other_networks(claim: Any, given: Mapping[str, Any], stored_format: StoredFormat) -> dict[str, Network]:
    """Load the further networks of a property, and confirm that they are those that the claim names."""
    for name in dict(claim.networks).keys() ^ given.keys():
        fault = f"no network {quoted(name)}" if name in given else f"the network {quoted(name)} too; give its model"
        raise InputError(f"the certificate is about {fault}")
    found = {name: load(model) for name, model in given.items()}
    for name, sha256 in claim.networks:
        if not (stored_format.names(found[name], sha256) or found[name]._is_hash_rounded):
            raise Rejected(
                f"its network {quoted(name)} is the model with SHA-256 {short_hash(sha256)}, not the given one"
            )
    return {name: stored_format.laid_out(network) for name, network in found.items()}


def _exact_arithmetic(subject: Any) -> Arithmetic:
    """Return the rational arithmetic, or raise `InputError` if the exact check cannot take this subject."""
    if isinstance(subject, Network):
        require_relus(subject.layers, "the exact check")
        size = subject.input_size + sum(subject.hidden_sizes) + subject.output_size
        if size > _LARGEST_EXACT:
            raise TooLargeError(
                f"the exact check is for up to {_LARGEST_EXACT} inputs, neurons and outputs, and {subject.name} "
                f"has {size:,}; leave out {flag('exact')}"
            )
    try:
        from nnverify.proof.exact import Rationals
    except ImportError:
        raise InputError("the exact check needs python-flint: install nnverify with the extra [exact]") from None
    return Rationals()
