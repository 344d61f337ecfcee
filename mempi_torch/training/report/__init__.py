"""Pictures of a run: the self-contained report.html."""
