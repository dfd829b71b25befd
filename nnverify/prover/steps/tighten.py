"""The steps that tighten the pre-activation bounds of a query, and their policies."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nnverify.deadlines import Deadline
from nnverify.prover.query import Group, Query
from nnverify.prover.settings import Settings
from nnverify.prover.steps.bounding import bound_by_crown, run_alpha_crown
from nnverify.prover.steps.pair_cuts import affords_pair_cuts, pair_cuts
from nnverify.prover.steps.sdp import affords_cut_bound, is_near_miss, semidefinite
from nnverify.prover.tighten import BY_ALPHA_CROWN, BY_SWEEPS, EndBounder, Ends, Policy, in_turn, tighten
from nnverify.solvers import costs
from nnverify.solvers.sweeps.pairing import QUICK

_SENSITIVITY_SHARE = 0.97  # only the bounds that make up this share of a layer's sensitivities are tightened
_SHRINKING = 0.4  # the share by which a semidefinite bound usually moves one of CROWN's
_TIME = 0.6  # of the time left, for each policy
_SLOPES_TIME = 0.5


def alpha_crown_ranges(settings: Settings, query: Query, deadline: Deadline) -> None:
    """Tighten the pre-activation bounds by alpha-CROWN for a short time, and then bound the groups by it."""
    _by_alpha_crown(query, costs.seconds(settings.tightening_seconds), deadline)
    run_alpha_crown(settings.alpha_crown_steps, query, deadline)


def all_tighter_ranges(query: Query, horizon: Deadline, deadline: Deadline) -> None:
    """Tighten as many pre-activation bounds as the time until the `horizon` allows."""
    if affords_cut_bound(query.size, deadline):
        for policy in (_BySensitivity, _WholeLayers):
            tighten(query.ranges, policy(query, deadline), _TIME * costs.seconds(horizon.remaining), deadline)
    else:
        _by_alpha_crown(query, _TIME * costs.seconds(horizon.remaining), deadline.share(_SLOPES_TIME))


def _by_alpha_crown(query: Query, operations: float, deadline: Deadline) -> None:
    tighten(query.ranges, _AllByAlphaCrown(query, deadline), operations, deadline)
    bound_by_crown(query, deadline)


@dataclass(frozen=True)
class _AllByAlphaCrown(Policy):
    """Tightens every unstable neuron by alpha-CROWN, for a network that the relaxation does not take."""

    query: Query
    deadline: Deadline

    def prepare(self, layer: int) -> None:
        self.query.ranges.by_crown(layer, self.deadline)

    def chosen(self, layer: int, earlier: costs.NetworkSize, operations: float) -> Iterator[Ends]:
        ends = Ends.both(BY_ALPHA_CROWN, *self.query.bounds.improvable(layer))
        if len(ends.neurons) * BY_ALPHA_CROWN.cost(earlier) < operations:
            yield ends


@dataclass(frozen=True)
class _ForRelaxation(Policy):
    """Tightens while the relaxation fails on a group, and tries the relaxation again after each layer."""

    query: Query
    deadline: Deadline

    @property
    def hardest(self) -> Group:
        return max((group for group in self.query.open if group.relaxation_failed), key=lambda group: group.relaxed)

    @property
    def is_satisfied(self) -> bool:
        return not any(group.relaxation_failed for group in self.query.open)

    def bounder(self, layer: int, earlier: costs.NetworkSize) -> EndBounder:
        """Choose sweeps, but alpha-CROWN after a convolution.

        Such a neuron sees a small patch, and a sweep of the whole image for it costs too much.
        """
        return BY_ALPHA_CROWN if self.query.layers[layer].is_sparse and earlier.is_convolutional else BY_SWEEPS

    def follow_up(self, layer: int) -> float:
        self.query.ranges.by_crown_from(layer + 1, self.deadline)
        bound_by_crown(self.query, self.deadline)
        semidefinite(self.query, self.deadline)
        if self.query.open and affords_pair_cuts(self.query, self.deadline):
            pair_cuts(QUICK, self.query, self.deadline)
        return costs.cut_bound(self.query.size)


class _BySensitivity(_ForRelaxation):
    """Tightens the ends to which the failed relaxation is most sensitive.

    An end is worth it if, at its rate of gain per operation, the budget would close the gap.
    """

    def chosen(self, layer: int, earlier: costs.NetworkSize, operations: float) -> Iterator[Ends]:
        group, bounder = self.hardest, self.bounder(layer, earlier)
        assert group.failed_sweeps is not None
        affordable, sensitivities = (
            operations / bounder.cost(earlier),
            np.maximum(group.failed_sweeps.sensitivities(layer), 0),
        )
        order = np.argsort(-sensitivities, axis=None)
        ranked = sensitivities.ravel()[order]
        is_useful = _SHRINKING * ranked * affordable > group.relaxed
        is_useful &= np.cumsum(ranked) - ranked < _SENSITIVITY_SHARE * ranked.sum()
        sides, neurons = np.unravel_index(order[is_useful][: max(0, int(affordable))], sensitivities.shape)
        yield Ends(bounder, neurons, np.where(sides == 1, 1.0, -1.0))


class _WholeLayers(_ForRelaxation):
    """Tightens every unstable neuron of the dense layers, where the gap is too wide for a search to close.

    Sensitivities tell what an end gains at first. They miss how that compounds, once later neurons become stable.
    """

    @property
    def is_satisfied(self) -> bool:
        return super().is_satisfied or is_near_miss(self.hardest.relaxed, self.hardest.attained)

    def chosen(self, layer: int, earlier: costs.NetworkSize, operations: float) -> Iterator[Ends]:
        bounds = self.query.bounds
        ends = 2 * len(bounds.improvable(layer)[0])
        if self.bounder(layer, earlier) is BY_SWEEPS and ends * BY_SWEEPS.cost(earlier) <= operations:
            yield from in_turn(
                self.query.ranges, layer, np.where(bounds.upper[layer] < -bounds.lower[layer], 1.0, -1.0)
            )
