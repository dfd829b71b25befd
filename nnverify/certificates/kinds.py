"""For each protocol of evidence, the classes that a stored certificate may hold in its place."""

from typing import Any

from nnverify.legacy.evidence import HalvesEvidence, PatchStep, Restart, ShorEvidence
from nnverify.pop.formulations.lipschitz import NamedLipschitzEvidence
from nnverify.pop.formulations.product_networks import MomentEvidence
from nnverify.pop.formulations.robustness import NamedRowEvidence
from nnverify.proof.alpha_crown import AlphaCrownEvidence, AlphaCrownStep
from nnverify.proof.boxes import BoxEvidence
from nnverify.proof.lipschitz.cells import CellEvidence
from nnverify.proof.lipschitz.contradictions import ContradictionEvidence
from nnverify.proof.lipschitz.enclosures import JacobianEvidence
from nnverify.proof.lipschitz.lipsdp import LipSdpEvidence
from nnverify.proof.lipschitz.matrix_free_lipsdp import LipSdpLanczosEvidence
from nnverify.proof.lipschitz.norm_products import AbsoluteEvidence, NormProductEvidence
from nnverify.proof.lipschitz.problem import LipschitzEvidence, NodeEvidence
from nnverify.proof.lipschitz.scaled_norms import ScaledEvidence
from nnverify.proof.lipschitz.standard_form import StandardFormEvidence
from nnverify.proof.lipschitz.tied import TiedEvidence
from nnverify.proof.lipschitz.tree import EmptyEvidence, LipschitzTree
from nnverify.proof.max_of_rows import MaxOfRowsProof
from nnverify.proof.pairing import Pairing
from nnverify.proof.refutation import CrownEndsStep, CrownStep, JointProof, RangeStep, RefutationStep, SemidefiniteStep
from nnverify.proof.rows import CrownEvidence, RowEvidence, RowMultipliers, SemidefiniteEvidence
from nnverify.proof.sdp.matrix_free import LanczosEvidence
from nnverify.proof.sdp.pair_cuts import PairCutEvidence
from nnverify.proof.sdp.range_cuts import RangeCutEvidence
from nnverify.proof.tree import SearchStep, TreeEvidence
from nnverify.proof.zonotope import Reduction, ZonotopeStep
from nnverify.spec.ties import TieEvidence

_RANGE_STEPS = (
    Restart,
    PatchStep,
    CrownStep,
    CrownEndsStep,
    SemidefiniteStep,
    ZonotopeStep,
    AlphaCrownStep,
    SearchStep,
)
_NODE_EVIDENCE = (
    NormProductEvidence,
    AbsoluteEvidence,
    LipSdpEvidence,
    LipSdpLanczosEvidence,
    ScaledEvidence,
    TiedEvidence,
    EmptyEvidence,
    ContradictionEvidence,
    JacobianEvidence,
    StandardFormEvidence,
    CellEvidence,
    NamedLipschitzEvidence,
)


def by_kind(*classes: type) -> dict[str | None, Any]:
    """Return the classes by their stored kind, which is None for a class that has none."""
    return {getattr(cls, "KIND", None): cls for cls in classes}


FAMILIES: dict[Any, dict[str | None, Any]] = {
    RangeStep: by_kind(*_RANGE_STEPS),
    RefutationStep: by_kind(*_RANGE_STEPS, Reduction, Pairing),
    RowMultipliers: by_kind(RangeCutEvidence, PairCutEvidence, LanczosEvidence, ShorEvidence),
    RowEvidence: by_kind(
        CrownEvidence,
        SemidefiniteEvidence,
        AlphaCrownEvidence,
        NamedRowEvidence,
        MomentEvidence,
        HalvesEvidence,
        BoxEvidence,
        TieEvidence,
        TreeEvidence,
    ),
    NodeEvidence: by_kind(*_NODE_EVIDENCE),
    LipschitzEvidence: by_kind(*_NODE_EVIDENCE, LipschitzTree),
    JointProof: by_kind(MaxOfRowsProof),
}
