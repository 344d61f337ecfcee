"""What makes a sweep fast and keeps it within memory: matrix products, and caches of μ and Q."""
