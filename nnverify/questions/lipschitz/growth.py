"""How the bounds and the witness grow from layer to layer, which shows where a bound is lost."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nnverify.arrays import Array
from nnverify.certificates.claims.lipschitz import LipschitzStatement
from nnverify.deadlines import Deadline
from nnverify.network.graph import Network
from nnverify.network.layers import Affine
from nnverify.network.norms import Norms, lengths
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.lipschitz.problem import LipschitzProblem
from nnverify.proof.refutation import apply_steps
from nnverify.prover.lipschitz.attempt import Attempt
from nnverify.prover.lipschitz.gradient_search import GradientSearch
from nnverify.prover.plans import lipschitz
from nnverify.prover.runner import run_plan
from nnverify.prover.settings import Settings
from nnverify.solvers.passes import Passes
from nnverify.spec.hidden_layers import up_to

_MOST_LAYERS, _SECONDS = 10, 4
_STEPS = ("first bound", "norm product", "absolute product", "shor")


@dataclass(frozen=True)
class LayerGrowth:
    """Bounds on how fast a layer's pre-activations change in l2, and how fast they do along the steepest witness."""

    name: str
    product: float
    bound: float
    witness: float


def layer_growth(network: Network, statement: LipschitzStatement, point: Array, gradient: Array) -> list[LayerGrowth]:
    """Follow the witness at this point through some of the hidden layers. `network` is the one that was analysed.

    It takes a few seconds at most, so a large network gets cheaper bounds or fewer layers.
    """
    found, deadline = list[LayerGrowth](), Deadline(_SECONDS)
    norms = Norms(statement.claim.norm, "2", statement.claim.scales)
    chosen = [k for k, layer in enumerate(network.layers[:-1]) if _is_activation(layer)]
    numbers = {k: number for number, k in enumerate(chosen)}
    chosen = chosen[:: -(-len(chosen) // _MOST_LAYERS) or 1]
    passes = Passes(network.layers, network.input_size, np.float64)
    tangents = passes.forward(norms.steepest(gradient[None]), passes.gates(passes.forward(point[None])[:-1]))

    def follow() -> None:
        region, steps = statement.claim.region, statement.proof.ranges
        ranges = apply_steps(NeuronBounds(network.layers, region.domain), steps) if region and steps else None
        for done, k in enumerate(chosen):
            if not deadline.passed:
                attempt = _bounded(network, k, norms, ranges, deadline.share(1 / (len(chosen) - done)))
                name, slope = f"{network.layers[k].activation.name} {numbers[k]}", lengths(tangents[k][0], "2")
                found.append(LayerGrowth(name, float(attempt.norm_products[0]), attempt.highest_bound, float(slope)))

    deadline.held(follow, give_up=lambda: None)
    return list(found)


def _is_activation(layer: Affine) -> bool:
    """Return whether the layer is one of the model's activations, and no comparison inside a pooling."""
    return not layer.is_linear and (layer.selection is None or layer.selection.only_picks)


def _bounded(network: Network, k: int, norms: Norms, ranges: NeuronBounds | None, deadline: Deadline) -> Attempt:
    layers = up_to(network.layers, (k,))
    bounds = ranges and ranges.first(len(layers) - 1)
    search = GradientSearch(
        Network(tuple(layers), network.input_shape), sparse.eye_array(layers[-1].size, format="csr"), None, norms, 0
    )
    settings = Settings(witness=False)
    attempt = Attempt(LipschitzProblem(layers, network.input_size, norms, bounds), search, settings)
    run_plan([step for step in lipschitz.plan(settings) if step.name in _STEPS], attempt, deadline)
    return attempt
