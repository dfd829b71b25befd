"""The plans: which steps are tried for each question, and in which order."""
