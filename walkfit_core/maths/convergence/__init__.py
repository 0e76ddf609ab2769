"""Convergence criteria: how far a point may be from the optimum."""
