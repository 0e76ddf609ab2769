# A fleet that stays up and takes jobs, under TLS. It needs only the images that `docker compose build` makes.
#
#   walkfit certs examples/certs coordinator collector north south harbour --operator ada
#   openssl rand -hex 16 > examples/token
#   walkfit deploy examples/standing-fleet.yml    # prints how to start it, and how to submit a job
version: 1
name: buildings
agent-image: walkfit:latest-agent
tls: certs
coordinator: {serve: true}
collector: {dashboard-token-file: token}
agents:
  north: {demo-site: 0}
  south: {demo-site: 1}
  harbour: {demo-site: 2}
