# Four buildings whose readings keep arriving and drifting, and a model that follows them. In this folder:
#
#   docker compose up                  then watch http://127.0.0.1:8000
#   docker compose stop coordinator    ten seconds later a building leads, and the model goes on
#   docker compose start coordinator   it leads again
#   docker compose exec school cat model.json
#   docker compose down --volumes
name: walkfit-follow

x-service: &service
  image: ${WALKFIT_IMAGE:-walkfit:latest}
  pull_policy: never
  init: true
  read_only: true
  cap_drop: [ALL]
  dns: [127.0.0.1] # the name of a service that is down must not be looked up outside
  dns_opt: ["timeout:1", "attempts:1"]
  logging: {driver: json-file, options: {max-size: 2m, max-file: "2"}}

x-agent: &agent
  <<: *service
  image: ${WALKFIT_IMAGE:-walkfit:latest}-agent
  environment:
    WALKFIT_COORDINATOR: coordinator:7000
    WALKFIT_LISTEN: 0.0.0.0:7002
    WALKFIT_STATE: .
    WALKFIT_MODEL_OUT: model.json
    WALKFIT_INSECURE: "true"
    WALKFIT_LOG_LEVEL: ${WALKFIT_LOG_LEVEL:-warning}
  volumes: [/var/lib/walkfit, "readings:/readings:ro"]
  depends_on:
    meters: {condition: service_healthy}

services:
  collector:
    <<: *service
    pull_policy: build
    build: &build
      context: ../..
      args:
        PYTHON_IMAGE: ${PYTHON_IMAGE:-python:3.11-slim}
    command: collector --listen 0.0.0.0:7001 --http 0.0.0.0:8000 --allow-host localhost --db walkfit.db --insecure
    environment: {WALKFIT_LOG_LEVEL: "${WALKFIT_LOG_LEVEL:-warning}"}
    ports: ["127.0.0.1:${WALKFIT_DASHBOARD_PORT:-8000}:8000"]
    volumes: [/var/lib/walkfit]

  coordinator:
    <<: *service
    command: >-
      coordinator --listen 0.0.0.0:7000 --collector collector:7001 --state . --insecure
      --expect 4 --target energy_kwh --follow --interval 3 --takeover 10
    environment: {WALKFIT_LOG_LEVEL: "${WALKFIT_LOG_LEVEL:-warning}"}
    volumes: [/var/lib/walkfit]

  meters:
    <<: *service
    image: ${WALKFIT_IMAGE:-walkfit:latest}-agent
    pull_policy: build
    build: {<<: *build, target: agent}
    entrypoint: [python, /meters.py, library, school, town-hall, workshop]
    volumes: ["readings:/var/lib/walkfit", "./meters.py:/meters.py:ro"]
    healthcheck: {test: [CMD, test, -f, workshop.csv], interval: 2s, start_period: 60s}

  library: {<<: *agent, command: agent --name library --advertise library:7002 --data /readings/library.csv}
  school: {<<: *agent, command: agent --name school --advertise school:7002 --data /readings/school.csv}
  town-hall: {<<: *agent, command: agent --name town-hall --advertise town-hall:7002 --data /readings/town-hall.csv}
  workshop: {<<: *agent, command: agent --name workshop --advertise workshop:7002 --data /readings/workshop.csv}

volumes:
  readings:
