"""The steps that work on a `Query`."""
