"""The `mempi` command."""
