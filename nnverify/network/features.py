"""The named inputs of a tabular model."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Feature:
    """It is one input; or with `categories`, one input for each, of which one is 1 and the others are 0."""

    name: str
    categories: tuple[str | int | float, ...] = ()
    is_integer: bool = False

    @property
    def columns(self) -> tuple[str, ...]:
        """Named as pandas and scikit-learn name them."""
        return tuple(f"{self.name}_{category}" for category in self.categories) or (self.name,)
