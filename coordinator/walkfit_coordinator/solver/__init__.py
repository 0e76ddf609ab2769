"""The optimisation as the leader sees it. It learns of the agents only through totals of their answers."""
