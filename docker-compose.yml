# The demo: eight agents with generated data. `docker compose up` prints the fit, and leaves the dashboard
# at http://127.0.0.1:8000. For your own data, `walkfit deploy` writes a file like this: see docs/how-to/deploy-in-containers.md.

x-service: &service
  image: ${WALKFIT_IMAGE:-walkfit:latest}
  pull_policy: never
  init: true # or a SIGTERM that comes while Python is starting is ignored
  read_only: true
  cap_drop: [ALL]
  dns: [127.0.0.1] # the name of a service that is down must not be looked up outside
  dns_opt: ["timeout:1", "attempts:1"] # or giving up on it takes 10 s
  environment: [WALKFIT_LOG_LEVEL]

x-agent: &agent
  <<: *service
  image: ${WALKFIT_IMAGE:-walkfit:latest}-agent
  environment:
    WALKFIT_COORDINATOR: coordinator:7000
    WALKFIT_LISTEN: 0.0.0.0:7002
    WALKFIT_INSECURE: "true"
    WALKFIT_LOG_LEVEL:

services:
  collector:
    <<: *service
    # Only one service builds each image, as several would race for its tag.
    pull_policy: build
    build: &build
      context: .
      args:
        PYTHON_IMAGE: ${PYTHON_IMAGE:-python:3.11-slim}
    command: collector --listen 0.0.0.0:7001 --http 0.0.0.0:8000 --db walkfit.db --insecure
    environment:
      WALKFIT_ALLOW_HOST: ${WALKFIT_ALLOW_HOST:-localhost} # with none, it would answer to any name
      WALKFIT_DASHBOARD_TOKEN:
      WALKFIT_LOG_LEVEL:
    ports: ["127.0.0.1:${WALKFIT_DASHBOARD_PORT:-8000}:8000"]
    volumes: ["collector:/var/lib/walkfit"]
    healthcheck:
      # This runs often and for ever, and costs a tenth of what `walkfit health` does.
      test: [CMD, python, -S, -c, "import socket; socket.create_connection(('127.0.0.1', 8000))"]
      interval: 3s
      timeout: 20s
      start_period: 60s

  coordinator:
    <<: *service
    command: >-
      coordinator --listen 0.0.0.0:7000 --collector collector:7001 --state . --insecure
      --expect 8 --target energy_kwh
    environment: [WALKFIT_JSON, WALKFIT_LOG_LEVEL]
    volumes: ["coordinator:/var/lib/walkfit"]
    depends_on:
      collector: {condition: service_healthy} # the fit is over too soon for a late collector to log it

  building-0:
    <<: *agent
    pull_policy: build
    build: {<<: *build, target: agent}
    command: agent --name building-0 --demo-site 0
  building-1: {<<: *agent, command: agent --name building-1 --demo-site 1}
  building-2: {<<: *agent, command: agent --name building-2 --demo-site 2}
  building-3: {<<: *agent, command: agent --name building-3 --demo-site 3}
  building-4: {<<: *agent, command: agent --name building-4 --demo-site 4}
  building-5: {<<: *agent, command: agent --name building-5 --demo-site 5}
  building-6: {<<: *agent, command: agent --name building-6 --demo-site 6}
  building-7: {<<: *agent, command: agent --name building-7 --demo-site 7}

volumes:
  collector:
  coordinator:
