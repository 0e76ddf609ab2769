"""Random walk ADMM: the update when a token meets an agent, and where the token goes next."""
