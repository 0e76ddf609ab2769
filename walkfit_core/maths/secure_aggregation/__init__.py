"""The arithmetic of secure aggregation: exact sums in fixed point, and moments from sums."""
