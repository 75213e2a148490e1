#!/usr/bin/env bash
# Prints the cargo features of those channels that are slow to compile and are configured.
set -euo pipefail

# Without its zero bytes, a file in UTF-16 reads like any other.
settings=$(env; tr -d '\0' 2>/dev/null <"${CREEL_HOME:-$HOME/.creel}/.env" || true)
for channel in matrix:MATRIX_HOMESERVER whatsapp:WHATSAPP_NUMBER; do
  if LC_ALL=C grep -qi "^[^#=]*${channel#*:}[[:space:]]*=[[:space:]]*[[:graph:]]" <<<"$settings"; then
    printf '%s ' "${channel%:*}"
  fi
done
