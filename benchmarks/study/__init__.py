"""The closed-loop study: Voltloop beside both baselines on measured days."""
