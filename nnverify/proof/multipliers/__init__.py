"""From the multipliers of a relaxation, whatever they are, to a true bound."""
