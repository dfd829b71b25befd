"""The one table of the code that is loaded on demand. So `check` loads only what a certificate and its model hold."""

import importlib
from typing import Any

from nnverify.lazy import exporter

_RANGE_STEPS = {
    "restart": "legacy.evidence.Restart",
    "patches": "legacy.evidence.PatchStep",
    "linear": "proof.refutation.LinearStep",
    "ends": "proof.refutation.EndsStep",
    "semidefinite": "proof.refutation.SemidefiniteStep",
    "forms": "certificates.evidence.forms.FormStep",
    "slopes": "certificates.evidence.slopes.SlopeStep",
    "search": "certificates.evidence.trees.SearchStep",
}
_NODE_EVIDENCE = {
    "product": "certificates.evidence.products.ProductEvidence",
    "absolute": "certificates.evidence.products.AbsoluteEvidence",
    "gates": "proof.lipschitz.lipsdp.GateEvidence",
    "lanczos": "certificates.evidence.lanczos.GateLanczosEvidence",
    "scaled": "certificates.evidence.scaled.ScaledEvidence",
    "tied": "certificates.evidence.tied.TiedEvidence",
    "empty": "proof.lipschitz.tree.EmptyEvidence",
    "named": "certificates.evidence.named.NamedSteepnessEvidence",
}
# By the name of a protocol: the stored kinds that may stand for it, and their classes in `certificates/`.
FAMILIES: dict[str, dict[Any, str]] = {
    "Certificate": {
        "lipschitz": "certificates.claims.lipschitz.LipschitzCertificate",
        "local lipschitz": "certificates.claims.local.LocalCertificate",
        "certify": "certificates.claims.robustness.RobustnessCertificate",
        "verify": "certificates.claims.properties.PropertyCertificate",
        "bounds": "certificates.claims.output_ranges.RangeCertificate",
        "jacobian": "certificates.claims.jacobians.JacobianCertificate",
        "pop": "certificates.claims.problems.ProblemCertificate",
    },
    "RangeStep": _RANGE_STEPS,
    "RefutationStep": _RANGE_STEPS
    | {"reduction": "certificates.evidence.forms.Reduction", "pairing": "certificates.evidence.pairings.Pairing"},
    "RowMultipliers": {
        "cuts": "certificates.evidence.cuts.CutEvidence",
        "pairs": "certificates.evidence.pairs.PairEvidence",
        "lanczos": "certificates.evidence.lanczos.LanczosEvidence",
        "shor": "legacy.evidence.ShorEvidence",
    },
    "RowEvidence": {
        "linear": "proof.rows.LinearEvidence",
        "semidefinite": "proof.rows.SemidefiniteEvidence",
        "slopes": "certificates.evidence.slopes.SlopeEvidence",
        "named": "certificates.evidence.named.NamedRowEvidence",
        "moments": "certificates.evidence.moments.MomentEvidence",
        "halves": "proof.halves.HalvesEvidence",
        "tie": "spec.ties.TieEvidence",
        "tree": "certificates.evidence.trees.TreeEvidence",
    },
    "NodeEvidence": _NODE_EVIDENCE,
    "SteepnessEvidence": _NODE_EVIDENCE | {"tree": "proof.lipschitz.tree.SteepnessTree"},
    "JointProof": {None: "certificates.evidence.contests.Contest"},
    "Margins": {None: "certificates.claims.lipschitz.LipschitzStatement"},
}
# What only some models, claims or options need. Each name is an attribute of this module.
_PARTS = {
    "network.nodes.product": "Factors Products Sums",
    "network.nodes.smooth.elementary": "Atan Cos Exp Log Power Sin Tan",
    "network.nodes.jumps": "Floor Round Sign Step",
    "network.nodes.selections": "Maxima Sorting",
    "network.nodes.smooth.functions": "CutSoftplus Elu Erf Gelu Hardswish Sigmoid Silu Softplus Tanh TanhGelu",
    "network.weights.convolution": "Convolution Geometry",
    "network.weights.deferred": "Product Transposed",
    "pop.bernstein": "Piece",
    "proof.zonotope": "narrow_by_forms",
    "proof.lipschitz.scaled_norms": "scaled_norm",
    "proof.lipschitz.sparse_lipsdp": "sparse_output_shape",
    "proof.rational_points": "rational_outputs",
    "proof.retries": "AsRounded Patient",
    "proof.exact": "Rationals",
    "readers.models.from_onnx.onnx_model": "read_onnx",
    "readers.models.estimators": "read_estimator",
    "readers.models.from_onnx.onnx_columns": "tabular",
    "readers.models.final_layers": "with_final_inside",
    "readers.properties.polynomials": "with_products",
    "readers.models.exported": "read_exported",
    "readers.models.several_inputs": "read_module_of_several",
    "readers.models.torch_model": "read_module",
    "spec.batches": "batch_bounds batches",
    "spec.halving": "alike_batches halved_bounds",
    "spec.chain_rule": "ChainRule direction_on_scores",
    "spec.comparisons": "ComparisonReader",
    "spec.label_sets": "label_set_goals",
    "spec.links": "Links propagated",
    "certificates.claims.problems": "named_problem",
    "spec.lipschitz_witnesses": "proved_slope",
    "spec.tolerances": "near_goals",
    "spec.witnesses": "holds_between is_witness",
    "legacy.format_one": "migrated migrated_network",
    "certificates.sources": "model_and_data same_data same_property",
}
__getattr__ = exporter(__name__, {name: home for home, names in _PARTS.items() for name in names.split()})


def member(family: str, kind: object) -> Any:
    """The class of a stored kind, or None if the family has no such kind."""
    if not isinstance(kind, str | None) or kind not in FAMILIES[family]:
        return None
    home, _, name = FAMILIES[family][kind].rpartition(".")
    return getattr(importlib.import_module(f"nnverify.{home}"), name)
