"""Policy iteration's view of an exact model: its dynamics, a table's exact return, and upper bounds."""
