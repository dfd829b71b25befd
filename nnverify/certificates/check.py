"""`check`: prove a certificate's claim again, from the model and the multipliers alone. No solver is imported."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnverify.certificates.archive import LAST_LITERAL_FORMAT, LITERAL, read_archive
from nnverify.certificates.schema import parsed
from nnverify.cores import one_thread
from nnverify.errors import InputError, Rejected, TooLargeError, quoted
from nnverify.names import PathLike, short_hash
from nnverify.network.graph import Network
from nnverify.network.layers import require_relus
from nnverify.readers.models.load import load

_LARGEST_EXACT = 400
_LOCAL = "local lipschitz"
# What evidence that does not fit its network raises, in the schema or in NumPy.
_MISFITS = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError)


@dataclass(frozen=True)
class CheckResult:
    """If `accepted`, `claims` are the sentences that were proved; otherwise `reason` says where the proof fails.

    `model` names the model or problem, with its hash. `notices` say how it was read.
    """

    accepted: bool
    claims: tuple[str, ...] = ()
    reason: str = ""
    model: str = ""
    notices: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.accepted


def stored_fields(path: PathLike) -> tuple[int, bool, dict[str, Any]]:
    """The format, whether the evidence is for the literal layers, and what the schema reads."""
    version, fields = read_archive(path)
    return version, fields.pop(LITERAL, False) is True or version <= LAST_LITERAL_FORMAT, fields


def holds(prove: Callable[[], object]) -> bool:
    """Whether a check of stored evidence ends without rejecting it."""
    try:
        with _misfits_rejected(), np.errstate(all="ignore"):
            prove()
    except Rejected:
        return False
    return True


def check(
    certificate: PathLike,
    model: Any,
    *,
    exact: bool = False,
    input_shape: Sequence[int] | None = None,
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
        input_shape: as in `load`.
        data: confirm that a claim of `certify` or `local_lipschitz` is about this data.
        labels, label_column, drop_columns, classes, scale, channels: for reading `data`, as in `certify`.
        property: confirm that a claim of `verify` is about this file.
        networks: the further models of a property, as in `verify`.
    """
    version, is_literal, fields = stored_fields(certificate)
    kind = fields.get("kind")
    schema = _certificate_class(kind, certificate)
    for_data = (labels, label_column, drop_columns, classes, scale, channels)
    if data is None and any(option is not None for option in for_data):
        raise InputError("labels, columns, classes, channels and a scale go with the data to check against")
    extras = (("data", data, "certify"), ("a property", property, "verify"), ("networks", networks or None, "verify"))
    for name, given, taker in extras:
        if given is not None and kind != taker and (name, kind) != ("data", _LOCAL):
            raise InputError(f"{certificate}: it is from {kind}, and only one from {taker} is checked against {name}")
    title, notices = "", tuple[str, ...]()
    try:
        if kind == "pop":
            subject, name, sha256 = _problem(model, fields)
        else:
            if data is None:
                subject = load(model, input_shape)
            else:
                from nnverify.readers.data.dataset import Reading
                from nnverify.readers.data.inputs import read_for

                reading = Reading.of(labels, label_column, drop_columns, labels_are_optional=True)
                subject, data = read_for(model, input_shape, data, reading)
            name = subject.name
            sha256 = subject.sha256
            notices = subject.notices
            if subject._has_hash(fields.get("model"), version <= LAST_LITERAL_FORMAT):
                sha256 = fields["model"]
            if subject._earlier_sha256 is not None:  # its hash alone may not say which function is meant
                name += f" on inputs of shape {subject.input_shape}"
        title = f"{name} (SHA-256 {short_hash(sha256)})"
        arithmetic = _exact_arithmetic(subject) if exact else None
        with _misfits_rejected():
            if fields["model"] != sha256:
                raise Rejected(f"it is for the model with SHA-256 {short_hash(str(fields['model']))}, not for {title}")
            subject = subject._literally() if is_literal and kind != "pop" else subject
            if version == 1:
                from nnverify.certificates.format_one import migrated, migrated_network

                fields, subject = migrated(fields, subject), migrated_network(subject)
            stored = parsed(schema, fields, "the certificate")
        subjects = [subject]
        if kind == "verify":
            subjects.append(_other_networks(stored.claim, networks or {}, is_literal))
        claims = _confirmed_files(stored, subject, data, (scale, channels, classes), property)
        with _misfits_rejected(), one_thread(), np.errstate(all="ignore"):
            claims = stored.check(*subjects) + claims
            if arithmetic is not None:
                with arithmetic:
                    stored.check(*subjects)
    except Rejected as error:
        return CheckResult(False, reason=str(error), model=title, notices=notices)
    return CheckResult(True, tuple(claims), model=title, notices=notices)


@contextmanager
def _misfits_rejected() -> Iterator[None]:
    try:
        yield
    except TooLargeError:
        raise
    except _MISFITS as error:
        raise Rejected(f"its evidence does not fit the claim: {error}") from None


def _certificate_class(kind: Any, path: PathLike) -> Any:
    """Only the code for this kind of claim is imported."""
    if kind == "lipschitz":
        from nnverify.certificates.claims.lipschitz import LipschitzCertificate

        return LipschitzCertificate
    if kind == _LOCAL:
        from nnverify.certificates.claims.local import LocalCertificate

        return LocalCertificate
    if kind == "certify":
        from nnverify.certificates.claims.robustness import RobustnessCertificate

        return RobustnessCertificate
    if kind == "verify":
        from nnverify.certificates.claims.properties import PropertyCertificate

        return PropertyCertificate
    if kind == "pop":
        from nnverify.certificates.claims.problems import ProblemCertificate

        return ProblemCertificate
    raise InputError(f"{path}: it is a certificate of the unknown kind {quoted(str(kind))}")


def _other_networks(claim: Any, given: Mapping[str, Any], is_literal: bool) -> dict[str, Network]:
    for name in dict(claim.networks).keys() ^ given.keys():
        fault = f"no network {quoted(name)}" if name in given else f"the network {quoted(name)} too; give its model"
        raise InputError(f"the certificate is about {fault}")
    found = {name: load(model) for name, model in given.items()}
    for name, sha256 in claim.networks:
        if not found[name]._has_hash(sha256, is_literal):
            raise Rejected(
                f"its network {quoted(name)} is the model with SHA-256 {short_hash(sha256)}, not the given one"
            )
    return {name: network._literally() if is_literal else network for name, network in found.items()}


def _problem(model: Any, fields: dict[str, Any]) -> tuple[Any, str, str]:
    """The problem, its name and its hash."""
    from nnverify.certificates.claims.problems import ProblemClaim, problem_hash
    from nnverify.pop.problem import Problem
    from nnverify.readers.problems.load import file_hash, read_problem

    with _misfits_rejected():
        file_format = parsed(ProblemClaim, fields["claim"], "the certificate.claim").format
    if file_format is None and isinstance(model, Problem):
        return model, "the problem", problem_hash(model)
    if file_format is None or not isinstance(model, str | os.PathLike):
        raise InputError(f"the certificate is about {'a problem built in Python' if file_format is None else 'a file'}")
    if (sha256 := file_hash(model)) != fields.get("model"):
        raise Rejected(f"it is for another problem file than {model}")
    return read_problem(model, file_format), os.path.basename(model), sha256


def _confirmed_files(stored: Any, network: Any, data: Any, options: tuple[Any, Any, Any], spec: Any) -> list[str]:
    if data is None and spec is None:
        return []
    from nnverify.certificates.sources import same_data, same_property

    return [same_data(stored, network, data, *options) if spec is None else same_property(stored.claim, spec)]


def _exact_arithmetic(subject: Any) -> AbstractContextManager[None]:
    if isinstance(subject, Network):
        require_relus(subject.layers, "the exact check")
        size = subject.input_size + sum(subject.hidden_sizes) + subject.output_size
        if size > _LARGEST_EXACT:
            raise TooLargeError(
                f"the exact check is for up to {_LARGEST_EXACT} inputs, neurons and outputs, and {subject.name} "
                f"has {size:,}; leave out --exact"
            )
    try:
        from nnverify.proof.twins import exact_arithmetic
    except ImportError:
        raise InputError("the exact check needs python-flint: install nnverify with the extra [exact]") from None
    return exact_arithmetic()
