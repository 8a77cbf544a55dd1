"""What the estimation benchmarks share."""
