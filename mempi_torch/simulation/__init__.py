"""The simulator contract, batched rollouts, and what wraps or checks a simulator."""
