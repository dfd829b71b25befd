"""The named inputs of a tabular model."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Feature:
    """A column of a table. It is one input, or with `categories` a one-hot group of inputs.

    One that `is_dropped` is a column that a pipeline never reads, so it may hold texts too.
    """

    name: str
    categories: tuple[str | int | float, ...] = ()
    is_integer: bool = False
    is_dropped: bool = False

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of its inputs, as pandas and scikit-learn give them."""
        return tuple(f"{self.name}_{category}" for category in self.categories) or (self.name,)


def feature_notices(features: Sequence[Feature], has_missing_values: bool) -> list[str]:
    """Say how a pipeline's table has become the inputs of a network."""
    notices = ["the model fills in missing values; results are about inputs that have none"] * has_missing_values
    if names := [feature.name for feature in features if feature.categories]:
        notices.append(f"each category of {', '.join(names)} is an input of its own, which is 1 or 0")
    return notices
