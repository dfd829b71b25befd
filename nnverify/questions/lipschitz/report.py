"""The files that present Lipschitz bounds."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import flag_or_argument
from nnverify.network.graph import Network
from nnverify.questions.lipschitz.growth import LayerGrowth, layer_growth
from nnverify.questions.lipschitz.result import advice_on, verdict_text
from nnverify.questions.lipschitz.survey import Finding, Survey
from nnverify.reports import figures, lipschitz_figures
from nnverify.reports.inputs import input_names
from nnverify.reports.pages import Report
from nnverify.solvers.passes import Passes
from nnverify.spec.chain_rule import direction_on_scores
from nnverify.spec.targets import Target, TargetGroup, target_rows

_USUAL_INPUTS = 1.5  # a steepest input with larger values is likely to be no real one


@dataclass(frozen=True)
class _TargetRow:
    """The largest bounds of one target over all rows, at the largest radius."""

    target: str
    lower: float
    upper: float
    product: float | None
    on_data: float | None
    method: str


def lipschitz_report(survey: Survey, slopes: Array | None = None) -> Report:
    """Return the report. `slopes` are those at the centres of the regions."""
    network, question = survey._network, survey._question
    upper, lower = survey.upper, survey.lower
    targets = []
    for t, name in enumerate(survey.targets):
        highest = survey._records[int(upper[:, -1, t].argmax())].findings[-1].bounds[t]
        on_data = highest.largest_on_data if slopes is None else float(slopes[:, t].max())
        found = float(lower[:, -1, t].max()), highest.upper, highest.norm_product, on_data, highest.method
        targets.append(_TargetRow(name, *found))
    summary: dict[str, Any] = {
        "command": "lipschitz",
        "model": network.name,
        "model_sha256": network.sha256,
        "norm": survey._question.norm,
        "place": survey._place,
        "read": survey._description,
        "output_norm": question.output_norm or question.norm,
        "constant": question.constant,
        "at_most": question.at_most,
        "verdict": survey.verdict,
        "radii": survey.radii,
        "targets": list(map(asdict, targets)),
        "notices": survey.notices,
    }
    drawn = _figures(survey, targets)
    row, steepest = divmod(int(lower[:, -1].argmax()), len(targets))
    stray, growth = None, []
    if lower[row, -1, steepest] > 0 and question.constant != "lower":
        finding = survey._records[row].findings[-1]
        analysed = finding.statement.analysed(network)
        gradient = _gradient(analysed, finding, steepest)
        drawn["witness"] = lipschitz_figures.witness(
            finding.bounds[steepest].witness, gradient, network.input_shape, input_names(network)
        )
        point = finding.bounds[steepest].witness
        if growth := layer_growth(analysed, finding.statement, point, gradient):
            bound = finding.bounds[steepest]
            growth.append(LayerGrowth(bound.target, bound.norm_product or np.inf, bound.upper, bound.lower))
            columns = np.array([(row.product, row.bound, row.witness) for row in growth]).T
            drawn["growth"] = lipschitz_figures.growth([row.name for row in growth], *columns)
        if survey._question.region is None and not survey.radii and np.abs(point).max() > _USUAL_INPUTS:
            stray = float(point.min()), float(point.max())
    largest = {"upper": float(upper.max()), "lower": float(lower.max()), "is_finite": np.isfinite(upper).all()}
    shown = {"network": network, "rows": len(upper), "largest": largest, "steepest": survey.targets[steepest]}
    shown |= {"stray": stray, "clip_advice": flag_or_argument("--clip 0 1", "region=nnverify.Box(...)")}
    has_region = bool(question.region or survey.radii)
    advice = "" if question.constant != "upper" else advice_on(float(upper.max()), float(lower.max()), has_region)
    verdict = survey.verdict and verdict_text(survey.verdict, question.at_most or 0.0, bool(question.shift))
    shown |= {"title": question.title(network), "advice": advice, "verdict_text": verdict, "growth": growth}
    shown["least"] = float(lower.min())
    table, points = _all_bounds(survey)
    return Report("lipschitz.html.jinja", summary, shown, drawn, {"bounds": table}, {"witnesses": {"x": points}})


def _all_bounds(survey: Survey) -> tuple[list[list[Any]], Array]:
    """Return a table of all bounds, and an array of their witnesses."""
    entries = [
        (record.index if survey.radii else "", radius, bound)
        for record in survey._records
        for radius, finding in zip(survey.radii or ("",), record.findings)
        for bound in finding.bounds
    ]
    rows = (
        [*place, bound.target, bound.upper, bound.lower, bound.method, f"{bound.seconds:.4f}"]
        for *place, bound in entries
    )
    points = np.array([bound.witness for _, _, bound in entries]).reshape(-1, *survey._network.input_shape)
    return [["index", "radius", "target", "upper", "lower", "method", "seconds"], *rows], points


def _figures(survey: Survey, targets: list[_TargetRow]) -> dict[str, figures.Figure]:
    ends = np.array([(row.lower, row.upper) for row in targets]).T
    drawn = (
        {}
        if survey._question.constant == "lower"
        else {"intervals": lipschitz_figures.intervals(survey.targets, *ends)}
    )
    asked = _asked(survey._records[0].findings[0])
    margins = {target: row.upper for (target, _), row in zip(asked, targets) if target and len(target) == 2}
    if len(margins) > 1:
        constants = np.full((1 + max(map(max, margins)),) * 2, np.inf)
        for (i, j), bound in margins.items():
            constants[i, j] = constants[j, i] = bound
        drawn["margins"] = figures.margin_constants(constants)
    lower, upper = survey.lower.max(axis=2), survey.upper.max(axis=2)
    if len(survey.radii) > 1 and drawn:
        drawn["radii"] = lipschitz_figures.against_radius(survey.radii, lower, upper, survey._question.norm)
    if len(upper) > 1 and drawn:
        drawn["rows"] = lipschitz_figures.histogram(lower[:, -1], upper[:, -1])
    return drawn


def _asked(finding: Finding) -> list[tuple[Target | None, TargetGroup]]:
    """Return the target and the group of each bound. A bound on a whole vector has no target."""
    claim = finding.statement.claim
    return [
        (target, group)
        for group in claim.after_final or claim.groups
        for target in ((None,) if group.joint else group.targets)
    ]


def _gradient(network: Network, finding: Finding, place: int) -> Array:
    """Return the gradient of the target with this index at its witness."""
    point, (target, group) = finding.bounds[place].witness, _asked(finding)[place]
    is_real = bool(finding.statement.claim.after_final)
    count = len(network.final.outputs) if network.final and is_real else network.output_size
    direction = (
        np.asarray(group.witnesses[0].direction) if target is None else target_rows([target], count).toarray()[0]
    )
    direction = direction_on_scores(network, point, direction).mid if is_real else direction
    passes = Passes(network.layers, network.input_size, np.float64)
    return passes.backward(direction[None], passes.gates(passes.forward(point[None])[:-1]))[0][0]
