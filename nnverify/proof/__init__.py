"""Rounding-safe arithmetic, and the only code that turns multipliers into bounds."""
