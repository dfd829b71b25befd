"""Which method answers a question, in which order, on which workers."""
