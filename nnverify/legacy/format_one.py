"""Migrate the plain values of format 1 to those of today's format. The result is then parsed like any other.

Fields that the migration does not know are passed on, so that the schema rejects them.
"""

from dataclasses import replace
from typing import Any

from nnverify.network.graph import Network
from nnverify.readers.models.folding import as_matrices

_CHUNK_ENTRIES = 2**17  # format 1 counted the neurons of a backward pass in chunks of this many, over the widest layer
Plain = dict[str, Any]


def migrated(fields: Plain, network: Network) -> Plain:
    proof = dict(fields["proof"])
    if fields["kind"] == "lipschitz":
        proof = _lipschitz_proof(proof, network)
    elif fields["kind"] == "certify":
        inputs = fields["claim"]["inputs"]
        fields = fields | {"claim": fields["claim"] | {"inputs": inputs.reshape(len(inputs), network.input_size)}}
        if (margins := proof["constants"]) is not None:
            proof["constants"] = margins | {"proof": _lipschitz_proof(margins["proof"], network)}
        proof["inputs"] = [
            None if refutation is None else migrated_refutation(refutation, network) for refutation in proof["inputs"]
        ]
    elif "cases" in proof:
        proof["cases"] = [migrated_refutation(refutation, network) for refutation in proof["cases"]]
    return fields | {"proof": proof}


def migrated_network(network: Network) -> Network:
    """Return the network with every weight folded into a matrix.

    Format 1 did so, and its evidence is laid out for the ranges that this gives.
    """
    return replace(network, layers=as_matrices(network.layers))


def migrated_refutation(refutation: Plain, network: Network) -> Plain:
    """Join a refutation's independent presolves into one list of steps, with a restart between them."""
    rest = dict(refutation)
    steps = list[Plain]()
    ends = {}
    for number, presolve in enumerate(rest.pop("presolves")):
        steps += [{"kind": "restart"}, *_steps(presolve, network)]
        ends[number] = len(steps)
    groups: list[Plain | None] = []
    for evidence in rest["groups"]:
        if evidence is None:
            groups.append(None)
        else:
            fields = dict(evidence)
            groups.append({"after": ends[fields.pop("presolve")], "evidence": _row_evidence(fields)})
    return rest | {"steps": steps, "groups": groups}


def _steps(presolve: list[Plain], network: Network) -> list[Plain]:
    steps, widest = [], network.input_size
    for layer, (size, entry) in enumerate(zip(network.hidden_sizes, presolve, strict=True)):
        rest, widest = dict(entry), max(widest, size)
        if type(chunks := rest.pop("backward")) is not int:
            raise ValueError("a number of chunks is not an integer")
        layer_steps = rest.pop("steps")
        steps.append(rest | {"kind": "linear", "layer": layer, "backward": chunks * max(1, _CHUNK_ENTRIES // widest)})
        for step in layer_steps:
            if step["kind"] == "search":
                step = step | {"tree": _row_evidence(step["tree"])}
            elif step["kind"] == "relaxation":
                step = _with_shor_rows(step | {"kind": "semidefinite"})
            steps.append(step | {"layer": layer})
    return steps


def _with_shor_rows(step: Plain) -> Plain:
    return step | {"multipliers": [{"kind": "shor", "packed": row} for row in step["multipliers"]]}


def _moved(evidence: Plain, name: str, *keys: str) -> Plain:
    """Return the same fields, with those in `keys` nested under `name`."""
    inner = {key: evidence[key] for key in keys}
    return {key: value for key, value in evidence.items() if key not in keys} | {name: inner}


def _row_evidence(evidence: Plain) -> Plain:
    kind = evidence["kind"]
    if kind == "slopes":
        return _moved(evidence, "slopes", "mixtures", "below", "extra")
    if kind == "relaxation":
        return evidence | {"kind": "semidefinite", "multipliers": {"kind": "shor", "packed": evidence["multipliers"]}}
    if kind in ("conic", "split"):
        return _relaxed(evidence, "mixture")
    if kind != "tree":
        return evidence
    tree = _moved(evidence, "tree", "axes", "positions", "first_children", "tighten")
    tree = _moved(tree, "slopes", "mixtures", "below", "extra")
    relaxed = [[leaf, _row_evidence(relaxation | {"kind": "relaxation"})] for leaf, relaxation in tree["relaxations"]]
    return tree | {"relaxations": relaxed, "slopes": tree["slopes"] if len(tree["leaves"]) else None}


def _relaxed(evidence: Plain, key: str) -> Plain:
    inner = dict(evidence)
    return {"kind": "named", key: inner.pop(key), "evidence": _problem_evidence(inner)}


def _problem_evidence(evidence: Plain) -> Plain:
    if evidence["kind"] == "split":
        parts = [_problem_evidence(part) for part in evidence["parts"]]
        return evidence | {"whole": _problem_evidence(evidence["whole"]), "parts": parts}
    rest = dict(evidence)
    rest["relaxation"] = rest.pop("settings") | {"kind": rest["relaxation"]}
    return rest


def _lipschitz_proof(proof: Plain, network: Network) -> Plain:
    groups = [
        [piece | {"evidence": _slope_evidence(piece["evidence"])} for piece in pieces] for pieces in proof["groups"]
    ]
    return proof | {"ranges": None if proof["ranges"] is None else _steps(proof["ranges"], network), "groups": groups}


def _slope_evidence(evidence: Plain) -> Plain:
    kind = evidence["kind"]
    if kind == "empty":
        return _moved(evidence, "slopes", "mixtures", "below", "extra")
    if kind in ("conic", "split"):
        return _relaxed(evidence, "cubic")
    if kind != "tree":
        return evidence
    nodes = [
        {
            "axis": axis,
            "position": position,
            "first_child": first_child,
            "evidence": None if node_evidence is None else _slope_evidence(node_evidence),
            "implications": [_with_shor_rows(step) for step in implications],
        }
        for axis, position, first_child, node_evidence, *implications in evidence["nodes"]
    ]
    return evidence | {"nodes": nodes}
