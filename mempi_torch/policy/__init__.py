"""The lookup table: what it is, how it runs and how it is stored."""
