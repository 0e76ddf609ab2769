"""The agents that take part in a run, and getting an answer from each through sleep and restarts."""
