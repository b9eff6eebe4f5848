# Three nodes, with SQL on ports 5432 to 5434 of this machine's loopback address.
# Set QUORATE_PASSWORD and QUORATE_SECRET before you publish a port more widely.
x-node: &node
  image: quorate
  pull_policy: never
  restart: unless-stopped
  stop_grace_period: 20s
  environment:
    QUORATE_PASSWORD: ${QUORATE_PASSWORD:-quorate}
    QUORATE_SECRET: ${QUORATE_SECRET:-only-for-trying-quorate-out}
    QUORATE_PEER_LISTEN: 0.0.0.0:7432
    QUORATE_JOIN: n0:7432,n1:7432,n2:7432
  healthcheck:
    test: ["CMD", "/quorate", "ready"]
    interval: 2s
    timeout: 5s
    start_period: 30s

services:
  n0:
    <<: *node
    build:
      context: .
      target: ${QUORATE_BINARY:-source}
    command: start --name n0 --advertise n0:7432
    ports: ["127.0.0.1:5432:5432", "127.0.0.1:8432:8432"]
    volumes: ["n0:/data"]
  n1:
    <<: *node
    command: start --name n1 --advertise n1:7432
    ports: ["127.0.0.1:5433:5432", "127.0.0.1:8433:8432"]
    volumes: ["n1:/data"]
  n2:
    <<: *node
    command: start --name n2 --advertise n2:7432
    ports: ["127.0.0.1:5434:5432", "127.0.0.1:8434:8432"]
    volumes: ["n2:/data"]

volumes:
  n0:
  n1:
  n2:
