#!/usr/bin/env bash
# Makes a slim Debian image named $1 from Debian's packages, for machines that reach no registry.
set -euo pipefail

archive=$(mktemp --suffix=.tar)
trap 'rm -f "$archive"' EXIT

mmdebstrap --variant=apt --include=ca-certificates \
  --dpkgopt='path-exclude=/usr/share/man/*' \
  --dpkgopt='path-exclude=/usr/share/locale/*' \
  --dpkgopt='path-exclude=/usr/share/doc/*' \
  --dpkgopt='path-include=/usr/share/doc/*/copyright' \
  bookworm "$archive" </dev/null
docker import --change 'CMD ["bash"]' "$archive" "$1"
