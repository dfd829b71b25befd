"""What an ONNX graph does after its scores: a final Softmax or the like, and the labels of a classifier."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np

from nnverify.network.final import Operator, Output, grouping_fault, outputs_of
from nnverify.readers.models import symbolic
from nnverify.readers.models.from_onnx.onnx_operators import FLOAT_TYPES, OPERATORS, Context
from nnverify.readers.models.from_onnx.onnx_products import softmax_axes
from nnverify.readers.models.symbolic import Tensor, Unsupported

SMOOTH = tuple(filter(None, get_args(Operator)))
_RESHAPES = ("Identity", "Reshape", "Flatten", "Squeeze", "Unsqueeze")
_ZIP_MAP = "ai.onnx.ml.ZipMap"
_LOOK_UP = "ai.onnx.ml.ArrayFeatureExtractor"
STARTS = (*SMOOTH, "ArgMax")
KINDS = (*STARTS, _ZIP_MAP, _LOOK_UP)
FOLLOWERS = (*_RESHAPES, "ArgMax", "Cast", "Concat", "Gather", "Sub", _ZIP_MAP, _LOOK_UP)  # may read an `Ending`


@dataclass(frozen=True)
class Ending:
    """A value past the `scores`, which the graph calls `source`. `name` is the last tensor that holds its `outputs`.

    `layout` has the value's shape. A label is the place of the largest output, or that entry of `classes`.
    """

    scores: Tensor
    source: str
    outputs: tuple[Output, ...]
    name: str
    layout: Tensor
    is_label: bool = False
    classes: tuple[int | str, ...] = ()
    not_a_classifier: str = ""

    @classmethod
    def plain(cls, scores: Tensor, name: str) -> "Ending":
        return cls(scores, name, tuple(outputs_of("", scores.indices())), name, scores)

    @property
    def operator(self) -> str:
        return "ArgMax" if self.is_label else self.outputs[0].operator


def apply_final(kind: str, node: Any, inputs: Sequence[Any], attributes: dict[str, Any], context: Context) -> Ending:
    """Apply a node that is one of the `STARTS`, or that reads an `Ending`."""
    endings = [value for value in inputs if isinstance(value, Ending)]
    if not endings:
        start = Ending.plain(symbolic.lift(inputs[0]), node.input[0])
        if kind == "ArgMax":
            return _label(start, attributes)
        axes = softmax_axes(start.scores.ndim, attributes.get("axis"), context.opset)
        outputs = outputs_of(kind, start.scores.indices(), axes)  # type: ignore[arg-type]
        return replace(start, outputs=tuple(outputs), name=node.output[0])
    last = endings[-1]
    if len(endings) == 1:
        result = (
            _after_label(kind, inputs, last) if last.is_label else _after_outputs(kind, inputs, attributes, context)
        )
    else:
        result = _two_classes(kind, endings, attributes) if len(endings) == len(inputs) else None
    if result is None:
        raise Unsupported(
            f"uses the result of a {last.operator} of {last.source!r}, which is allowed only as the last step"
        )
    return result if result.is_label or kind == _ZIP_MAP else replace(result, name=node.output[0])


def _label(ending: Ending, attributes: dict[str, Any]) -> Ending:
    reason = ""
    if ending.layout.shape[attributes.get("axis", 0)] != len(ending.outputs) or len(ending.outputs) == 1:
        reason = "its ArgMax does not choose among all of its outputs"
    elif attributes.get("select_last_index"):
        reason = "its ArgMax takes the last of equal scores"
    return replace(ending, is_label=True, not_a_classifier=reason)


def _after_label(kind: str, inputs: Sequence[Any], label: Ending) -> Ending | None:
    if kind in (*_RESHAPES, "Cast") and inputs[0] is label:
        return label
    if kind in (_LOOK_UP, "Gather") and isinstance(inputs[0], np.ndarray) and inputs[0].ndim == 1 and not label.classes:
        return _with_classes(label, inputs[0].tolist())
    return None


def _after_outputs(kind: str, inputs: Sequence[Any], attributes: dict[str, Any], context: Context) -> Ending | None:
    first, last = inputs[0], inputs[-1]
    if not isinstance(first, Ending):
        # scikit-learn gives two classes the probabilities 1 - sigmoid(s) and sigmoid(s). The first is sigmoid(-s).
        is_complement = kind == "Sub" and isinstance(first, np.ndarray) and first.size == 1 and first.item() == 1
        if is_complement and last.operator == "Sigmoid" and len(last.outputs) == 1:
            return replace(last, outputs=(replace(last.outputs[0], sign=-last.outputs[0].sign),))
        return None
    if kind in _RESHAPES:
        return replace(first, layout=OPERATORS[kind](context, first.layout, *inputs[1:], **attributes))
    if kind == "Cast" and attributes["to"] in FLOAT_TYPES:
        return first
    if kind == _ZIP_MAP:
        return _with_classes(first, attributes.get("classlabels_int64s") or attributes["classlabels_strings"])
    return _label(first, attributes) if kind == "ArgMax" else None


def _two_classes(kind: str, parts: Sequence[Ending], attributes: dict[str, Any]) -> Ending | None:
    outputs = tuple(output for part in parts for output in part.outputs)
    same_source = len({part.source for part in parts}) == 1 and not any(part.is_label for part in parts)
    if kind != "Concat" or not same_source or outputs != (Output("Sigmoid", 0, sign=-1), Output("Sigmoid", 0)):
        return None
    layout = symbolic.rearrange(lambda *v: np.concatenate(v, attributes["axis"]), *(part.layout for part in parts))
    return replace(parts[0], outputs=outputs, layout=layout)


def _with_classes(ending: Ending, classes: Sequence[Any]) -> Ending:
    names = tuple(name.decode(errors="replace") if isinstance(name, bytes) else name for name in classes)
    if len(set(names)) != len(ending.outputs) or len(names) != len(ending.outputs):
        return replace(ending, not_a_classifier="its list of classes does not have one name for each output")
    return replace(ending, classes=names)


@dataclass(frozen=True)
class Endings:
    """All outputs of a graph: `scores` and `finals` by their tensors' names, and the real outputs as one vector."""

    scores: dict[str, Tensor]
    finals: dict[str, Tensor]
    outputs: tuple[Output, ...]
    labels: list[Ending]
    classes: tuple[int | str, ...]
    not_a_classifier: str

    @classmethod
    def of(cls, endings: Sequence[Ending]) -> "Endings":
        """Gather the endings of a graph's outputs.

        A label is no output of its own. With no other output on its scores, it stands for what it chooses from.
        """
        scores = {ending.source: ending.scores for ending in endings}
        starts = dict(zip(scores, np.cumsum([0, *(part.size for part in scores.values())]).tolist()))
        shown = {ending.source for ending in endings if not ending.is_label}
        kept = {ending.name: ending for ending in endings if not ending.is_label or ending.source not in shown}
        outputs = [output.shifted(starts[ending.source]) for ending in kept.values() for output in ending.outputs]
        lists = {ending.classes for ending in endings} - {()}
        reasons = [ending.not_a_classifier for ending in endings] + [_order_fault(ending.outputs) for ending in endings]
        if len(scores) > 1 and any(ending.is_label or ending.operator for ending in endings):
            reasons.append("its outputs end in separate operators")
        if len(lists) > 1:
            reasons.append("its outputs name different classes")
        labels = [ending for ending in endings if ending.is_label]
        finals = {name: ending.layout for name, ending in kept.items()}
        reason = next(filter(None, reasons), "")
        classes = next(iter(lists), ())
        names_outputs = len(lists) == len(scores) == 1 and len(classes) == len(outputs)
        return cls(scores, finals, tuple(outputs), labels, classes if names_outputs else (), reason)


def _order_fault(outputs: Sequence[Output]) -> str:
    return "its last output falls as its score rises" if outputs and outputs[-1].sign < 0 else grouping_fault(outputs)
