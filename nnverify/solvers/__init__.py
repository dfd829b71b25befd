"""Solvers propose multipliers. They may be wrong, at no cost but tightness."""
