"""What the rest of an agent runs on: its host, and its queue of computations."""
