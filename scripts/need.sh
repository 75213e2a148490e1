#!/usr/bin/env bash
# Makes sure that commands exist. Installs the missing ones with apt where that needs no password, and else names them.
# Usage: need.sh COMMAND[:PACKAGE]...
set -euo pipefail

missing=()
for need in "$@"; do
  command -v "${need%%:*}" >/dev/null || missing+=("${need##*:}")
done
[ ${#missing[@]} -gt 0 ] || exit 0

as_root=(env DEBIAN_FRONTEND=noninteractive)
[ "$(id -u)" = 0 ] || as_root=(sudo --non-interactive "${as_root[@]}")

if ! command -v apt-get >/dev/null || ! "${as_root[@]}" true 2>/dev/null; then
  echo "This step needs: ${missing[*]}. Install with your package manager, then try again." >&2
  exit 1
fi

echo "==> Installing ${missing[*]}" >&2
# One unreachable source must not stop an install from the others.
"${as_root[@]}" apt-get update --quiet=2 </dev/null >&2 || true
"${as_root[@]}" apt-get install --yes --quiet=2 --no-install-recommends "${missing[@]}" </dev/null >&2
