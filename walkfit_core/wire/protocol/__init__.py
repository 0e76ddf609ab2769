"""What the protocol's messages mean, and its timers."""
