"""The only code that turns multipliers into bounds."""
