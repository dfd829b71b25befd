"""Burer-Monteiro solvers: block-coordinate ascent that sweeps forward and backward through a network."""
