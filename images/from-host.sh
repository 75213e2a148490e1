#!/usr/bin/env bash
# Makes the orchestrator's image from programs that were built on this machine. Usage: from-host.sh IMAGE CREEL RUNNER
set -euo pipefail
images=$(dirname "$0")

context=$(mktemp -d)
trap 'rm -rf "$context"' EXIT
"$images/stage.sh" "$context/stage" "$2" "$3"

# The same last stage, without the builder.
sed -e '/ AS builder$/,/^$/d' -e 's|--from=builder /||' "$images/creel.Dockerfile" >"$context/Dockerfile"
docker build --force-rm --quiet --tag "$1" "$context"
