#!/usr/bin/env bash
# Builds the agent image, unless Docker already has one made from this Dockerfile.
set -euo pipefail
cd "$(dirname "$0")"

image=creel-agent
base=debian:bookworm-slim

if ! command -v docker >/dev/null; then
  echo "Creel needs Docker, and the docker command is missing. Install Docker Engine, then try again." >&2
  exit 1
fi
if ! reason=$(docker version 2>&1 >/dev/null); then
  echo "Creel needs Docker, and it does not answer: $reason" >&2
  echo "Start it, and check that this user may use it (the docker group)." >&2
  exit 1
fi

recipe=$(cksum <agent.Dockerfile | cut -d' ' -f1)
if [ "$(docker image inspect --format '{{index .Config.Labels "creel.recipe"}}' "$image" 2>/dev/null)" = "$recipe" ]; then
  exit 0
fi

have() { docker image inspect "$1" >/dev/null 2>&1; }

if ! have "$base"; then
  if have creel-base; then
    base=creel-base
  else
    echo "==> Pulling $base" >&2
    if ! timeout 300 docker pull "$base" >&2 2>/dev/null; then
      echo "==> No registry answers. Bootstrapping the base image from Debian's packages instead (about a minute)." >&2
      ../scripts/need.sh mmdebstrap
      ./bootstrap-base.sh creel-base >&2
      base=creel-base
    fi
  fi
fi

echo "==> Building $image on $base" >&2
docker build --force-rm --build-arg "BASE=$base" --label "creel.recipe=$recipe" --tag "$image" - <agent.Dockerfile >&2
