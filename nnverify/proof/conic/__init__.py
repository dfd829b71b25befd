"""From any multipliers of a conic program to a true bound."""
