"""Failover: electing a standby leader while the coordinator is gone, and limiting what that may order."""
