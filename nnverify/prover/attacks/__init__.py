"""Searches for counterexamples: PGD, and the moves that keep it inside a region."""
