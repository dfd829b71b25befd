"""The public functions. Each folder has one question, with its analysis, its result and its report."""
