"""One job from its start to its end: its runs, the delivery of its models, and its standby leaders."""
