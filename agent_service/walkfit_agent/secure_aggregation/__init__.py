"""The agent's side of secure aggregation: its keys, and masking its answers."""
