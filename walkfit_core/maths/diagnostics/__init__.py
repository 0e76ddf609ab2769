"""Checks on data: missing-value codes, other units, and rows that sums would give away."""
