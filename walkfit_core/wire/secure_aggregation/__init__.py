"""What leaders and agents must agree on in secure aggregation."""
