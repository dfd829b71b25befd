"""Worker processes, and the journal that lets a run resume."""
