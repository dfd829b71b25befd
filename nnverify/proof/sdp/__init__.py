"""From any multipliers of a network's semidefinite relaxation, with its RLT cuts, to a true bound."""
