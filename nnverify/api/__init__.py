"""The public functions. Each joins an analysis with its report, so that no analysis imports a report."""
