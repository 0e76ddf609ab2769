"""Failover: an agent that leads the fleet while the coordinator is gone. The protocol calls it a deputy.

`walkfit_coordinator.launch.delegation` chooses those agents, and `walkfit_agent.failover` elects one.
"""
