"""What the learning benchmarks share: days, frames from OpenDSS, and tables."""
