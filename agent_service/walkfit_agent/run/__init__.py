"""An agent's part in one run: the leader's orders, and the tokens of its neighbours. It does no I/O."""
