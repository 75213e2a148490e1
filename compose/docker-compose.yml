# Works with Compose v1 and v2. `make up` starts it; docs/deploy.md has the rest.
version: "2.4"

services:
  creel:
    image: ${CREEL_ORCHESTRATOR_IMAGE:-creel}
    build:
      context: ..
      dockerfile: images/creel.Dockerfile
    restart: unless-stopped
    init: true
    security_opt:
      - no-new-privileges
    ports:
      - 127.0.0.1:${CREEL_PORT:-7420}:7420
    extra_hosts:
      - host.docker.internal:host-gateway
    volumes:
      # Your settings and groups, which you can edit from the host.
      - ./home:/data
      # The database, mailboxes and sockets. File events and sockets work here even where Docker runs in a VM.
      - state:/data/state
      # This is root on the host. Only the orchestrator holds it, and no sandbox.
      - ${DOCKER_SOCKET:-/var/run/docker.sock}:/var/run/docker.sock
    logging:
      options:
        max-size: 10m
        max-file: "3"

volumes:
  state:
