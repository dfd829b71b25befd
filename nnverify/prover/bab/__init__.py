"""Branch and bound on a refutation."""
