"""The kinds of nonlinearity, each with its ranges, lines and slopes."""
