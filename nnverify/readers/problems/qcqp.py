"""Read a quadratic problem with quadratic constraints from JSON. Indices in the file start at 1."""

import json
import math
from typing import Any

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


def read_qcqp(path: PathLike) -> Problem:
    try:
        document = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not JSON ({error.msg})") from None
    except RecursionError:
        raise InputError(f"{path}: the JSON is nested too deeply") from None
    try:
        return _qcqp(document)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _fields(value: Any, where: str, allowed: set[str]) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{where} must be an object")
    if unknown := set(value) - allowed:
        raise InputError(f"{where} has the unknown key {min(unknown)!r}")
    return value


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < _LARGEST


def _qcqp(document: Any) -> Problem:
    if not isinstance(document, dict) or not {"domain", "sense", "objective"} <= set(document):
        raise InputError('expected an object with "domain", "sense" and "objective"')
    objective = _fields(document["objective"], "the objective", {"quad", "lin", "const"})
    size = document.get("n", len(objective["lin"]) if isinstance(objective.get("lin"), list) else None)
    if type(size) is not int or not 1 <= size <= MAX_VARIABLES:
        raise InputError(f'"n" must be the number of variables, from 1 to {MAX_VARIABLES:,}')
    kinds, lower, upper = _variables(document, size)
    if document["sense"] not in ("minimize", "maximize"):
        raise InputError('"sense" must be minimize or maximize')
    if not isinstance(listed := document.get("constraints", []), list):
        raise InputError('"constraints" must be a list')
    equal, signed = [], []
    for number, entry in enumerate(listed, 1):
        fields = _fields(entry, f"constraint {number}", {"quad", "lin", "const", "lo", "hi", "name"})
        row = _polynomial(fields, size, f"constraint {number}")
        low, high = (
            None if fields.get(key) == end else fields.get(key) for key, end in (("lo", -math.inf), ("hi", math.inf))
        )
        if not all(end is None or _is_number(end) for end in (low, high)):
            raise InputError(f'constraint {number}: "lo" and "hi" must be numbers or null')
        if low is not None and low == high:
            equal.append(row - low)
        else:
            signed += [(row - end) * sign for end, sign in ((low, 1), (high, -1)) if end is not None]
    groups = [
        Constraints("equalities", Polynomials.stack(equal), equality=True),
        Constraints("inequalities", Polynomials.stack(signed)),
    ]
    goal = _polynomial(objective, size, "the objective")
    minimises = document["sense"] == "minimize"
    return plain_problem(goal, groups, kinds, minimises=minimises, lower=lower, upper=upper)


def _variables(document: dict[str, Any], size: int) -> tuple[Array, Array, Array]:
    """The kind and the two ends of each."""
    domains = document["domain"] if isinstance(document["domain"], list) else [document["domain"]] * size
    if len(domains) != size or not all(str(domain) in _DOMAINS for domain in domains):
        raise InputError(f'"domain" must be one of {", ".join(_DOMAINS)}, or a list of {size} of them')
    kinds, lower, upper = np.array([_DOMAINS[domain] for domain in domains]).T
    for key, ends, tighter in (("lower", lower, max), ("upper", upper, min)):
        given = document.get(key, [None] * size)
        if not isinstance(given, list) or len(given) != size or not all(e is None or _is_number(e) for e in given):
            raise InputError(f'"{key}" must be a list of {size} entries, each a number or null')
        for k in (k for k, end in enumerate(given) if end is not None and tighter(ends[k], end) != ends[k]):
            if kinds[k] != CONTINUOUS:
                raise InputError(f'"{key}" narrows variable {k + 1}, which is discrete; write that as a constraint')
            ends[k] = given[k]
    for k in np.flatnonzero(lower > upper).tolist():
        raise InputError(f"the lower end of variable {k + 1} is above its upper end")
    return kinds.astype(int), lower, upper


def _polynomial(fields: dict[str, Any], size: int, where: str) -> Polynomials:
    linear = fields.get("lin") or [0] * size
    triples = fields.get("quad") or []
    constant = fields.get("const", 0)
    if not isinstance(linear, list) or len(linear) != size or not all(map(_is_number, [*linear, constant])):
        raise InputError(f'{where}: "lin" must be {size} finite numbers, and "const" one')
    triples = triples if isinstance(triples, list) else [triples]
    for number, triple in enumerate(triples, 1):
        shaped = isinstance(triple, list) and len(triple) == 3 and all(map(_is_number, triple))
        if not shaped or not all(index == int(index) and 1 <= index <= size for index in triple[:2]):
            raise InputError(f'{where}: entry {number} of "quad" must be [i, j, value] with indices from 1 to {size}')
    terms = np.array([*triples, *([0, k, value] for k, value in enumerate([constant, *linear]))], dtype=float)
    return Polynomials.of(1, np.zeros(len(terms)), terms[:, :2], terms[:, 2])
