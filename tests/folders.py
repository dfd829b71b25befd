"""The folders of the package, in the order in which they may import each other."""

TRUSTED = ["arithmetic", "kernels", "network", "proof", "pop", "readers", "spec", "legacy", "certificates"]


ORDER = [*TRUSTED, "solvers", "prover", "runs", "reports", "questions", "training", "cli"]
