"""Rounded intervals, exact rationals, and proofs that a matrix is definite. It knows nothing of networks."""
