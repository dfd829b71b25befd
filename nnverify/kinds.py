"""The one table of the code that is loaded on demand. So `check` loads only what a certificate and its model hold."""

import importlib
from typing import Any

from nnverify.lazy import exporter

_RANGE_STEPS = {
    "restart": "evidence.earlier.Restart",
    "patches": "evidence.earlier.PatchStep",
    "linear": "evidence.ranges.LinearStep",
    "ends": "evidence.ranges.EndsStep",
    "semidefinite": "evidence.ranges.SemidefiniteStep",
    "forms": "evidence.forms.FormStep",
    "slopes": "evidence.slopes.SlopeStep",
    "search": "evidence.trees.SearchStep",
}
_NODE_EVIDENCE = {
    "product": "evidence.products.ProductEvidence",
    "absolute": "evidence.products.AbsoluteEvidence",
    "gates": "evidence.gates.GateEvidence",
    "lanczos": "evidence.lanczos.GateLanczosEvidence",
    "scaled": "evidence.scaled.ScaledEvidence",
    "tied": "evidence.tied.TiedEvidence",
    "empty": "evidence.steep_nodes.EmptyEvidence",
    "named": "evidence.named.NamedSteepnessEvidence",
}
# By the name of a protocol: the stored kinds that may stand for it, and their classes in `certificates/`.
FAMILIES: dict[str, dict[Any, str]] = {
    "Certificate": {
        "lipschitz": "claims.lipschitz.LipschitzCertificate",
        "local lipschitz": "claims.local.LocalCertificate",
        "certify": "claims.robustness.RobustnessCertificate",
        "verify": "claims.properties.PropertyCertificate",
        "bounds": "claims.output_ranges.RangeCertificate",
        "jacobian": "claims.jacobians.JacobianCertificate",
        "pop": "claims.problems.ProblemCertificate",
    },
    "RangeStep": _RANGE_STEPS,
    "RefutationStep": _RANGE_STEPS | {"reduction": "evidence.forms.Reduction", "pairing": "evidence.pairings.Pairing"},
    "RowMultipliers": {
        "cuts": "evidence.cuts.CutEvidence",
        "pairs": "evidence.pairs.PairEvidence",
        "lanczos": "evidence.lanczos.LanczosEvidence",
        "shor": "evidence.earlier.ShorEvidence",
    },
    "RowEvidence": {
        "linear": "evidence.rows.LinearEvidence",
        "semidefinite": "evidence.rows.SemidefiniteEvidence",
        "slopes": "evidence.slopes.SlopeEvidence",
        "named": "evidence.named.NamedRowEvidence",
        "moments": "evidence.moments.MomentEvidence",
        "halves": "evidence.halves.HalvesEvidence",
        "tie": "evidence.ties.TieEvidence",
        "tree": "evidence.trees.TreeEvidence",
    },
    "NodeEvidence": _NODE_EVIDENCE,
    "SteepnessEvidence": _NODE_EVIDENCE | {"tree": "evidence.steep_nodes.SteepnessTree"},
    "JointProof": {None: "evidence.contests.Contest"},
    "Margins": {None: "claims.lipschitz.LipschitzStatement"},
}
# What only some models, claims or options need. Each name is an attribute of this module.
_PARTS = {
    "network.nodes.product": "Factors Products Sums",
    "network.nodes.smooth.elementary": "Atan Cos Exp Log Power Sin Tan",
    "network.nodes.steps": "Floor Round Sign Step",
    "network.nodes.selections": "Maxima Sorting",
    "network.nodes.smooth.functions": "CutSoftplus Elu Erf Gelu Hardswish Sigmoid Silu Softplus Tanh TanhGelu",
    "network.weights.convolution": "Convolution Geometry",
    "network.weights.deferred": "Product Transposed",
    "pop.bernstein": "Piece",
    "proof.forms": "narrow_by_forms",
    "proof.lipschitz.scaled": "scaled_norm",
    "proof.lipschitz.sparse_gates": "sparse_output_shape",
    "proof.rational_points": "rational_outputs",
    "proof.retries": "AsRounded Patient",
    "proof.twins": "Rationals",
    "readers.models.from_onnx.onnx_model": "read_onnx",
    "readers.models.estimators": "read_estimator",
    "readers.models.from_onnx.onnx_columns": "tabular",
    "readers.models.final_layers": "with_final_inside",
    "readers.properties.polynomials": "with_products",
    "readers.models.exported": "read_exported",
    "readers.models.several_inputs": "read_module_of_several",
    "readers.models.torch_model": "read_module",
    "certificates.claims.batches": "batch_bounds batches",
    "certificates.claims.halving": "alike_batches halved_bounds",
    "certificates.claims.chain_rule": "ChainRule direction_on_scores",
    "certificates.claims.comparisons": "ComparisonReader",
    "certificates.claims.label_sets": "label_set_goals",
    "certificates.claims.links": "Links propagated",
    "certificates.claims.problems": "named_problem",
    "certificates.claims.steep_witnesses": "proved_slope",
    "certificates.claims.tolerances": "near_goals",
    "certificates.claims.witnesses": "holds_between is_witness",
    "certificates.format_one": "migrated migrated_network",
    "certificates.sources": "model_and_data same_data same_property",
}
__getattr__ = exporter(__name__, {name: home for home, names in _PARTS.items() for name in names.split()})


def member(family: str, kind: object) -> Any:
    """The class of a stored kind, or None if the family has no such kind."""
    if not isinstance(kind, str | None) or kind not in FAMILIES[family]:
        return None
    home, _, name = FAMILIES[family][kind].rpartition(".")
    return getattr(importlib.import_module(f"nnverify.certificates.{home}"), name)
