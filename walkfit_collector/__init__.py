"""The log of accuracy and communication, with its dashboard and metrics."""
