"""The ranges of outputs and of their derivatives on regions."""
