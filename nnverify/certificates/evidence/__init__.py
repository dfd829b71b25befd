"""The kinds of evidence. Each turns itself into a bound through `proof/`, for analyses and `check` alike."""
