"""What `lipschitz` is asked."""

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.claims.lipschitz import LARGEST_SCALE, group_norms
from nnverify.errors import InputError, flag
from nnverify.network.graph import Network
from nnverify.network.norms import Norm, Norms, checked_norm
from nnverify.network.regions import Region
from nnverify.readers.data.layouts import Layout
from nnverify.readers.models.classes import output_number
from nnverify.spec.hidden_layers import HiddenLayer
from nnverify.spec.shifts import REFLECTION, Shift

CONSTANTS = ("upper", "lower", "firm")


@dataclass(frozen=True, kw_only=True)
class Question:
    """The arguments of `lipschitz` that say what to bound. With a `shift`, the bounds are about that map."""

    norm: Norm
    output: Any = None
    margin: Any = None
    joint: bool = False
    after_final: bool | None = None
    region: Region | None = None
    output_norm: Norm | None = None
    scales: Array | None = None
    layer: HiddenLayer | None = None
    at_most: float | None = None
    constant: str = "upper"
    shift: Shift | None = None

    @classmethod
    def checked(cls, norm: Any, output_norm: Any, at_most: Any, constant: str, **targets: Any) -> "Question":
        """Check the arguments that do not depend on the model, and fill in what they imply."""
        if constant not in CONSTANTS:
            raise InputError(f"the constant is one of {', '.join(CONSTANTS)}, not {constant!r}")
        if at_most is not None and not (isinstance(at_most, numbers.Real) and 0 <= float(at_most) < np.inf):
            raise InputError(f"the limit on the constant must be a finite number that is not negative, not {at_most}")
        is_of_vector = constant != "upper" or output_norm is not None
        norm = checked_norm(norm)
        output_norm = None if output_norm is None or checked_norm(output_norm) == norm else checked_norm(output_norm)
        question = cls(norm=norm, output_norm=output_norm, constant=constant, **targets)
        if constant != "upper" and (question.has_targets):
            raise InputError(f"the {constant} constant is about the whole map, so it takes no outputs or margins")
        if constant != "upper" and (output_norm or at_most is not None):
            raise InputError(f"the {constant} constant has one norm on both sides, and takes no upper limit")
        if constant != "upper" and question.after_final is False:
            raise InputError(f"the {constant} constant is about the real outputs, not the scores")
        if constant == "firm" and norm != "2":
            raise InputError("firm non-expansiveness is defined in the l2 norm")
        question = replace(question, joint=question.joint or is_of_vector)
        if constant == "firm":
            return replace(question, shift=REFLECTION, at_most=1.0)
        return replace(question, at_most=None if at_most is None else float(at_most))

    @property
    def has_targets(self) -> bool:
        """Whether any single outputs or margins are chosen."""
        return any(np.size(np.array(given, object)) for given in (self.output, self.margin) if given is not None)

    def title(self, network: Network) -> str:
        subject = network.name if self.layer is None else f"{self.layer} of {network.name}"
        norm = f"the l-{self.norm} norm" + ("" if self.scales is None else " of the scaled inputs")
        norm += f", and l-{self.output_norm} on the outputs" if self.output_norm else ""
        noun = {"upper": "Lipschitz constants", "lower": "Lower Lipschitz constant", "firm": "Firm non-expansiveness"}
        return f"{noun[self.constant]} of {subject} in {norm}"

    def norms(self, joint: bool) -> Norms:
        return group_norms(self.norm, self.output_norm, self.scales, joint)

    def is_after_final(self, network: Network) -> bool:
        """Return whether the bounds are about the outputs of a final operator."""
        if network.final is None or self.after_final is not None:
            return bool(network.final and self.after_final)
        return network.final.name == "Tanh" or self.constant != "upper"

    def has_final_inside(self, network: Network) -> bool:
        """Return whether the final operator must become layers, since the chain rule cannot pass it."""
        is_in_l1 = self.joint and (self.output_norm or self.norm) == "1"
        return self.is_after_final(network) and (self.constant != "upper" or is_in_l1)

    def fitted(self, network: Network, layout: Layout, layer: Any, feature_scale: Any) -> tuple[Network, "Question"]:
        """Return the network that ends at the layer, and the question with its scales and output indices."""
        question = replace(self, layer=HiddenLayer.of(layer, network), scales=_scales(feature_scale, layout))
        if question.layer is not None:
            if self.after_final:
                raise InputError(f"a hidden layer has no final operator, so leave out {flag('after_final')}")
            network = question.layer.applied(network)
            question = replace(question, joint=self.joint or not (self.has_targets))
        outputs = network._real_output_size if question.is_after_final(network) else network.output_size
        if self.constant != "upper" and outputs != network.input_size:
            raise InputError(
                f"the {self.constant} constant needs as many outputs as inputs, and {network.name} has {outputs} "
                f"and {network.input_size}"
            )
        if self.constant != "upper" and question.scales is not None:
            raise InputError(f"the {self.constant} constant has one norm on both sides, so it takes no scales")
        return question._with_class_places(network)

    def _with_class_places(self, network: Network) -> tuple[Network, "Question"]:
        """Replace the classes that are named by the indices of their outputs, with a notice where the two differ."""
        count = network._real_output_size if self.after_final else network.output_size
        if len(network.classes) != count:
            return network, self
        moved = dict[Any, int]()

        def places(given: Any) -> Any:
            if np.ndim(given):
                return list(map(places, given))
            return None if given is None else moved.setdefault(given, output_number(network, given, count))

        margin = self.margin if isinstance(self.margin, str) else places(self.margin)
        question = replace(self, output=places(self.output), margin=margin)
        notices = [f"the class {name} is output {place}" for name, place in moved.items() if name != place]
        return replace(network, notices=(*network.notices, *notices)), question


def _scales(given: Any, layout: Layout) -> Array | None:
    if given is None:
        return None
    scales = layout.per_feature(given, "the scale of the features")
    if not np.all((scales > 1 / LARGEST_SCALE) & (scales < LARGEST_SCALE)):
        raise InputError("each feature's scale must be positive and finite")
    return scales
