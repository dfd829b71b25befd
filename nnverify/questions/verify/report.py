"""Build the report that presents the verdict on a property."""

import hashlib
from pathlib import Path
from typing import Any

from nnverify.errors import flag
from nnverify.network.graph import Network
from nnverify.questions.verify.result import VerifyResult
from nnverify.readers.properties.vnnlib import Property
from nnverify.reports import figures
from nnverify.reports.inputs import input_names, is_listed
from nnverify.reports.pages import Report

_MOST_ASSERTED = 3000  # characters that are shown; a longer property is cut from its start, where the box stands
_MOST_OUTPUTS = 60


def verify_report(result: VerifyResult, network: Network, spec: Property) -> Report:
    summary: dict[str, Any] = {
        "command": "verify",
        "model": network.name,
        "model_sha256": network.sha256,
        "property": Path(spec.name).name,
        "property_sha256": hashlib.sha256(spec.text.encode()).hexdigest(),
        "verdict": result.verdict,
        "seconds": result.seconds,
        "notices": result.notices,
    }
    asserted = spec.text[max(0, spec.text.find("(assert")) :].strip()
    if is_cut := len(asserted) > _MOST_ASSERTED:
        asserted = asserted[-_MOST_ASSERTED // 3 :].partition("\n")[2] or asserted[-_MOST_ASSERTED // 3 :]
    shown = {"network": network, "asserted": asserted, "is_cut": is_cut, "inputs": [], "outputs": []}
    shown["advice"] = f"A longer {flag('timeout')} may decide it"
    drawn, arrays = {}, {}
    if result.witness is not None and result.outputs is not None:
        arrays["witnesses"] = {"x": result.witness, "y": result.outputs}
        is_single = len(result.witness) == network.input_size
        if is_listed(network):
            names = (
                input_names(network) if is_single and network.features else _declared(spec, "X", len(result.witness))
            )
            shown["inputs"] = list(zip(names, result.witness.tolist()))
        else:
            drawn["witness"] = _picture(result.witness, network.input_shape if is_single else result.witness.shape)
        shown["outputs"] = list(zip(_declared(spec, "Y", len(result.outputs)), result.outputs.tolist()))[:_MOST_OUTPUTS]
    return Report("verify.html.jinja", summary, shown, drawn, {}, arrays, withdrawn=("witnesses.npz",))


def _declared(spec: Property, kind: str, count: int) -> list[str]:
    return [spec.declared.label((kind, k)) for k in range(count)]


def _picture(point: Any, shape: tuple[int, ...]) -> figures.Figure:
    figure = figures.Figure(figsize=(3.2 if figures.picture_shape(shape) else 6.4, 3.2), layout="constrained")
    figures.draw_input(axes := figure.subplots(), point, shape, (point.min(), point.max()))
    axes.set_title(f"input, from {point.min():.3g} to {point.max():.3g}", fontsize=10)
    return figure
