# Three turbines, each with its own file on its own host. docs/reference/deployment.md lists every key.
#
#   walkfit certs examples/certs coordinator collector north south harbour
#   walkfit deploy examples/fleet.yml --swarm
version: 1
name: turbines
image: registry.example.com/walkfit:0.3.0
agent-image: registry.example.com/walkfit:0.3.0-agent
tls: certs

job:
  target: NOX
  exclude: [CO]

coordinator:
  node: control-room
  patience: 600
  min-agents: 2

collector:
  node: control-room

agents:
  north: {node: north-gateway, data: /srv/turbine/readings.csv}
  south: {node: south-gateway, data: /srv/turbine/readings.csv, separator: ";", decimal: ","}
  harbour:
    node: harbour-gateway
    data: /srv/turbine/export/latest.parquet
    mount-folder: true # the file is replaced each night, and a mount of the file alone would keep the old one
    min-rows: 100
    min-cell: 5
    audit: /var/log/walkfit/audit.jsonl
