"""Whether an output only rises, or only falls, with a feature. Mostly the sign of the derivative decides."""

import itertools
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nnverify.analyses.properties.cells import Piece
from nnverify.analyses.properties.deciding import decide, first_pieces
from nnverify.analyses.properties.results import PropertyResult
from nnverify.analyses.properties.runs import Run
from nnverify.analyses.properties.writing import Statement
from nnverify.analyses.ranges.derivatives import Derivatives, Wanted
from nnverify.analyses.ranges.regions import stacked
from nnverify.analyses.robustness.verify import Settings
from nnverify.arrays import NEAR_ZERO, Array
from nnverify.certificates.claims.boxes import End, region_of
from nnverify.certificates.claims.jacobians import JacobianCertificate, JacobianClaim
from nnverify.certificates.claims.quantities import Quantities, output_number
from nnverify.deadlines import Deadline
from nnverify.errors import InputError
from nnverify.network.regions import Region
from nnverify.search.threads import threads

_DERIVATIVE_TIME, _WITNESS_TIME = 0.6, 0.3
_FLAT = 1e-9  # of the steepest slope; a node that is no further from its sign may be flat, which no cut would show
_PREVAILING = "no direction was given, so the one that prevails at some samples was taken"


class Monotony:
    def __init__(self, run: Run, feature: str, output: Any, settings: Settings) -> None:
        self.run, self.feature, self.settings, network = run, feature, settings, run._network
        cell, count = run._cell(feature), network._real_output_size
        if cell.feature.categories:
            raise InputError(f"{feature} has categories, which have no order; `fair` compares them")
        if output is None and count > (2 if network.final else 1):
            raise InputError(f"{network.name} has {count} outputs; say which one is meant with --output")
        self.output = count - 1 if output is None else output_number(network, output, count)
        self.quantities, self.inputs = Quantities(np.array([self.output]), None, False), np.array(cell.columns)
        self.layers = self.quantities.observed(network).layers
        self.regions = list(map(_region, itertools.product(*first_pieces(list(run._cells.values())).values())))

    def decided(self, is_increasing: bool | None, deadline: Deadline) -> PropertyResult:
        with threads(self.settings.jobs), np.errstate(all="ignore"):
            searches = [Derivatives(self.layers, own, self.inputs, self.settings.seed) for own in self.regions]
            rises = (
                sum(_worst(own, 1) - _worst(own, -1) for own in searches) >= 0
                if is_increasing is None
                else is_increasing
            )
            sign = 1 if rises else -1
            searches.sort(key=lambda own: _worst(own, sign))
            failed = self._first_failure(searches, sign, deadline.share(_DERIVATIVE_TIME))
        found = self._by_derivatives(searches, sign) if failed is None else self._by_two_runs(failed, sign, deadline)
        (name,) = self.quantities.names(self.run._network)
        statement = f"{name} never {'falls' if rises else 'rises'} as {self.feature} rises"
        notices = (*found.notices, *([_PREVAILING] if is_increasing is None and not found.holds else []))
        return replace(found, statement=statement, notices=notices)

    def _first_failure(self, searches: list[Derivatives], sign: int, deadline: Deadline) -> Derivatives | None:
        for done, own in enumerate(searches):
            self.settings.progress(f"{done}/{len(searches)} boxes have a derivative of that sign")
            own.run(partial(_wanted, own, sign), deadline, np.inf)
            bounds = own.ranges.bounds
            may_jump = any(
                layer.activation.may_jump(*ends) for layer, *ends in zip(self.layers, bounds.lower, bounds.upper)
            )
            if may_jump or not (own.lower >= 0 if sign > 0 else own.upper <= 0).all():
                return own
        return None

    def _by_derivatives(self, searches: list[Derivatives], sign: int) -> PropertyResult:
        network, regions = self.run._network, stacked([own.region.outer for own in searches])
        network._require_agreement_at(searches[0].region.middle[None])
        claim = JacobianClaim(regions, self.quantities, self.inputs, *_signed(sign, np.zeros((1, 1))), is_of_signs=True)
        certificate = JacobianCertificate(network.sha256, claim, tuple(own.proof() for own in searches))
        return PropertyResult("holds", notices=network.notices, _certificate=certificate)

    def _by_two_runs(self, failed: Derivatives, sign: int, deadline: Deadline) -> PropertyResult:
        """First on the line through an input with the wrong slope, if there is one."""
        first, second = self.run, self.run.changed(self.feature)
        gain = sign * (second.output(self.output) - first.output(self.output))
        statement = Statement((first[self.feature] <= second[self.feature]).implies(gain >= 0)._fails)
        if _worst(failed, sign) < 0:
            point = (failed.at_least if sign > 0 else failed.at_most)[0, 0]
            line = {cell: [cell.nearest(point[cell.columns].tolist())] for cell in statement.cells}
            line |= {own._cell(self.feature): [own._cell(self.feature).hull] for own in (first, second)}
            on_line = decide(statement, self.settings, deadline.share(_WITNESS_TIME), line)
            if on_line.verdict == "violated":
                return on_line
        return decide(statement, self.settings, deadline)


def _region(pieces: tuple[Piece, ...]) -> Region:
    lower, upper = (itertools.chain(*ends) for ends in zip(*pieces))
    sides = ((k, sign, end) for sign, ends in ((-1, lower), (1, upper)) for k, end in enumerate(ends))
    return region_of({(k, sign): End(sign * end, True) for k, sign, end in sides})


def _worst(search: Derivatives, sign: int) -> float:
    return float((search.least if sign > 0 else -search.most).item())


def _wanted(search: Derivatives, sign: int) -> Wanted | None:
    unit = np.maximum(-search.least, search.most) + NEAR_ZERO
    return None if _worst(search, sign) < 0 else Wanted(*_signed(sign, _FLAT * unit), unit)


def _signed(sign: int, slack: Array) -> tuple[Array, Array]:
    """The range of a derivative of this sign."""
    return (0.0 - slack, slack + np.inf) if sign > 0 else (slack - np.inf, slack)
