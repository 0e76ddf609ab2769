"""Membership, topology, surveys, epochs and the result of a run."""
