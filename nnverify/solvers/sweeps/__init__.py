"""Low-rank solvers that sweep forward and backward through a network."""
