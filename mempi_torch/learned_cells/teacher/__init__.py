"""The network teacher, which gives policy iteration on learned cells its first table."""
