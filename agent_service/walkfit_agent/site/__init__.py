"""The device's data, and its owner's rules on what may leave."""
