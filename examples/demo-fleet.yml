# The smallest fleet file. It needs no data, only the images that `docker compose build` makes.
#
#   walkfit deploy examples/demo-fleet.yml
version: 1
name: buildings
agent-image: walkfit:latest-agent
job: {target: energy_kwh}
agents:
  library: {demo-site: 0}
  school: {demo-site: 1}
  town-hall: {demo-site: 2}
