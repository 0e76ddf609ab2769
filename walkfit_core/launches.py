"""The ids of launches and of their runs.

A launch is one job from its start to its end. Its first run has the launch's own id. Each refit, and each run
under a standby leader, has that id with a suffix, so anyone can tell which launch a run belongs to.
"""

import secrets


def new_launch() -> str:
    return secrets.token_hex(6)


def new_run(launch: str) -> str:
    return f"{launch}-{secrets.token_hex(4)}"


def launch_of(run: str) -> str:
    return run.partition("-")[0]
