"""walkfit in containers: Compose and Swarm files, the health probe, and the parts of `fit --on docker`."""

#: The tags that docker-compose.yml builds: the full image, and the small one for agents.
DEFAULT_IMAGE = "walkfit:latest"
DEFAULT_AGENT_IMAGE = f"{DEFAULT_IMAGE}-agent"

#: The user and group that the Dockerfile makes, and the one folder that they can write.
USER_ID = 10001
HOME = "/var/lib/walkfit"

COORDINATOR_PORT = 7000
COLLECTOR_PORT = 7001
AGENT_PORT = 7002
DASHBOARD_PORT = 8000

#: As a container's only outside DNS server, it keeps the name of a service that is down from being looked up
#: elsewhere, where a stranger could answer.
NO_OUTSIDE_DNS = "127.0.0.1"

#: A container's variables, without which its resolver waits 10 s for that server. Swarm takes no `dns_opt`.
QUICK_DNS = {"RES_OPTIONS": "timeout:1 attempts:1"}
