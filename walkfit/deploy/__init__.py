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

#: Containers get this as their only external DNS server. The name of a service that is down is then never
#: looked up on the internet, where a stranger could answer.
NO_OUTSIDE_DNS = "127.0.0.1"

#: Environment variables that stop a container's resolver from waiting 10 s for that server. Swarm does not
#: support `dns_opt`.
QUICK_DNS = {"RES_OPTIONS": "timeout:1 attempts:1"}
