#!/usr/bin/env bash
# Builds the images and starts the deployment.
set -euo pipefail
cd "$(dirname "$0")"

compose=(docker compose)
docker compose version >/dev/null 2>&1 || compose=(docker-compose)
if ! command -v "${compose[0]}" >/dev/null; then
  echo "This needs Docker Compose. Install the docker-compose package, then try again." >&2
  exit 1
fi

../images/build.sh

builder=$(sed -n 's/^ARG BUILDER=//p' ../images/creel.Dockerfile)
if docker image inspect "$builder" >/dev/null 2>&1 || docker pull "$builder" 2>/dev/null; then
  "${compose[@]}" build
else
  echo "==> No registry answers for $builder. Building the programs on this machine instead." >&2
  make -C .. build FEATURES=every-channel
  ../images/from-host.sh "${CREEL_ORCHESTRATOR_IMAGE:-creel}" ../target/dist/creel ../target/dist/creel-runner
fi

# A container does not know the host's time zone.
zone=${TZ:-$(readlink /etc/localtime | sed 's|.*zoneinfo/||' || true)}
[ -e home/.env ] || (umask 077 && printf '# Keys and tokens. See docs/settings.md.\nTZ=%s\n' "$zone" >home/.env)

"${compose[@]}" up --detach --no-build
echo "==> Creel is up. Its keys go in compose/home/.env. From compose/, chat with: ${compose[*]} exec creel creel chat" >&2
