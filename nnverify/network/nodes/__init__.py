"""The kinds of nonlinearity, each with its interval bounds, linear relaxations and derivatives."""
