"""Proved Lipschitz bounds and robustness certificates for ReLU networks."""
