"""Read a quadratic problem with quadratic constraints from JSON. Indices in the file start at 1."""

import json
import math
from typing import Annotated, Any

import msgspec
import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError
from nnverify.names import PathLike
from nnverify.pop.domains import plain_problem
from nnverify.pop.polynomials import Polynomials
from nnverify.pop.problem import BINARY, CONTINUOUS, SIGN, Constraints, Problem
from nnverify.readers.files import read_text
from nnverify.readers.problems.matrices import MAX_VARIABLES

_LARGEST = 1e60
_DOMAINS = {
    "binary": (BINARY, 0, 1),
    "sign": (SIGN, -1, 1),
    "box01": (CONTINUOUS, 0, 1),
    "nonnegative": (CONTINUOUS, 0, np.inf),
    "real": (CONTINUOUS, -np.inf, np.inf),
}
_Number = Annotated[float, msgspec.Meta(gt=-_LARGEST, lt=_LARGEST)]


class _Polynomial(msgspec.Struct, forbid_unknown_fields=True):
    quad: list[tuple[_Number, _Number, _Number]] | None = None
    lin: list[_Number] | None = None
    const: _Number = 0.0


class _Constraint(_Polynomial):
    lo: float | None = None
    hi: float | None = None
    name: Any = None


class _Document(msgspec.Struct):
    domain: str | list[str]
    sense: str
    objective: _Polynomial
    n: int | None = None
    constraints: tuple[_Constraint, ...] = ()
    lower: list[_Number | None] | None = None
    upper: list[_Number | None] | None = None


def read_qcqp(path: PathLike) -> Problem:
    text = read_text(path)
    try:
        # Python writes an absent end as Infinity, which `json` reads and msgspec's own decoder does not.
        return _qcqp(msgspec.convert(json.loads(text), _Document))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not JSON ({error.msg})") from None
    except RecursionError:
        raise InputError(f"{path}: the JSON is nested too deeply") from None
    except (msgspec.ValidationError, InputError) as error:
        raise InputError(f"{path}: {error}") from None


def _qcqp(document: _Document) -> Problem:
    size = len(document.objective.lin or ()) if document.n is None else document.n
    if not 1 <= size <= MAX_VARIABLES:
        raise InputError(f'"n" must be the number of variables, from 1 to {MAX_VARIABLES:,}')
    kinds, lower, upper = _variables(document, size)
    if document.sense not in ("minimize", "maximize"):
        raise InputError('"sense" must be minimize or maximize')
    equal, signed = [], []
    for number, constraint in enumerate(document.constraints, 1):
        row = _polynomial(constraint, size, f"constraint {number}")
        low = None if constraint.lo == -math.inf else constraint.lo
        high = None if constraint.hi == math.inf else constraint.hi
        if not all(end is None or abs(end) < _LARGEST for end in (low, high)):
            raise InputError(f'constraint {number}: "lo" and "hi" must be numbers or null')
        if low is not None and low == high:
            equal.append(row - low)
        else:
            signed += [(row - end) * sign for end, sign in ((low, 1), (high, -1)) if end is not None]
    groups = [
        Constraints("equalities", Polynomials.stack(equal), equality=True),
        Constraints("inequalities", Polynomials.stack(signed)),
    ]
    goal = _polynomial(document.objective, size, "the objective")
    return plain_problem(goal, groups, kinds, minimises=document.sense == "minimize", lower=lower, upper=upper)


def _variables(document: _Document, size: int) -> tuple[Array, Array, Array]:
    """Return the kind, the lower bound and the upper bound of each variable."""
    domains = document.domain if isinstance(document.domain, list) else [document.domain] * size
    if len(domains) != size or not all(domain in _DOMAINS for domain in domains):
        raise InputError(f'"domain" must be one of {", ".join(_DOMAINS)}, or a list of {size} of them')
    kinds, lower, upper = np.array([_DOMAINS[domain] for domain in domains]).T
    for key, given, ends, tighter in (("lower", document.lower, lower, max), ("upper", document.upper, upper, min)):
        if given is not None and len(given) != size:
            raise InputError(f'"{key}" must be a list of {size} entries, each a number or null')
        for k, end in enumerate(given or ()):
            if end is not None and tighter(ends[k], end) != ends[k]:
                if kinds[k] != CONTINUOUS:
                    raise InputError(f'"{key}" narrows variable {k + 1}, which is discrete; write that as a constraint')
                ends[k] = end
    for k in np.flatnonzero(lower > upper).tolist():
        raise InputError(f"the lower end of variable {k + 1} is above its upper end")
    return kinds.astype(int), lower, upper


def _polynomial(given: _Polynomial, size: int, where: str) -> Polynomials:
    linear = given.lin or [0.0] * size
    triples = given.quad or []
    if len(linear) != size:
        raise InputError(f'{where}: "lin" must be {size} numbers')
    for number, triple in enumerate(triples, 1):
        if not all(index == int(index) and 1 <= index <= size for index in triple[:2]):
            raise InputError(f'{where}: entry {number} of "quad" must be [i, j, value] with indices from 1 to {size}')
    terms = np.array([*triples, *([0, k, value] for k, value in enumerate([given.const, *linear]))], dtype=float)
    return Polynomials.of(1, np.zeros(len(terms)), terms[:, :2], terms[:, 2])
