"""For each protocol of evidence, the classes that a stored certificate may hold in its place."""

from typing import Any

from nnverify.legacy.evidence import PatchStep, Restart, ShorEvidence
from nnverify.pop.formulations.lipschitz import NamedSteepnessEvidence
from nnverify.pop.formulations.product_networks import MomentEvidence
from nnverify.pop.formulations.robustness import NamedRowEvidence
from nnverify.proof.alpha_crown import SlopeEvidence, SlopeStep
from nnverify.proof.halves import HalvesEvidence
from nnverify.proof.lipschitz.lipsdp import GateEvidence
from nnverify.proof.lipschitz.matrix_free_lipsdp import GateLanczosEvidence
from nnverify.proof.lipschitz.norm_products import AbsoluteEvidence, ProductEvidence
from nnverify.proof.lipschitz.problem import NodeEvidence, SteepnessEvidence
from nnverify.proof.lipschitz.scaled_norms import ScaledEvidence
from nnverify.proof.lipschitz.tied import TiedEvidence
from nnverify.proof.lipschitz.tree import EmptyEvidence, SteepnessTree
from nnverify.proof.max_of_rows import Contest
from nnverify.proof.pairing import Pairing
from nnverify.proof.refutation import EndsStep, JointProof, LinearStep, RangeStep, RefutationStep, SemidefiniteStep
from nnverify.proof.rows import LinearEvidence, RowEvidence, RowMultipliers, SemidefiniteEvidence
from nnverify.proof.sdp.matrix_free import LanczosEvidence
from nnverify.proof.sdp.pair_cuts import PairEvidence
from nnverify.proof.sdp.range_cuts import CutEvidence
from nnverify.proof.tree import SearchStep, TreeEvidence
from nnverify.proof.zonotope import FormStep, Reduction
from nnverify.spec.ties import TieEvidence

_RANGE_STEPS = (Restart, PatchStep, LinearStep, EndsStep, SemidefiniteStep, FormStep, SlopeStep, SearchStep)
_NODE_EVIDENCE = (
    ProductEvidence,
    AbsoluteEvidence,
    GateEvidence,
    GateLanczosEvidence,
    ScaledEvidence,
    TiedEvidence,
    EmptyEvidence,
    NamedSteepnessEvidence,
)


def by_kind(*classes: type) -> dict[str | None, Any]:
    """Return the classes by their stored kind, which is None for a class that has none."""
    return {getattr(cls, "KIND", None): cls for cls in classes}


FAMILIES: dict[Any, dict[str | None, Any]] = {
    RangeStep: by_kind(*_RANGE_STEPS),
    RefutationStep: by_kind(*_RANGE_STEPS, Reduction, Pairing),
    RowMultipliers: by_kind(CutEvidence, PairEvidence, LanczosEvidence, ShorEvidence),
    RowEvidence: by_kind(
        LinearEvidence,
        SemidefiniteEvidence,
        SlopeEvidence,
        NamedRowEvidence,
        MomentEvidence,
        HalvesEvidence,
        TieEvidence,
        TreeEvidence,
    ),
    NodeEvidence: by_kind(*_NODE_EVIDENCE),
    SteepnessEvidence: by_kind(*_NODE_EVIDENCE, SteepnessTree),
    JointProof: by_kind(Contest),
}
