#!/usr/bin/env bash
# Lays out the orchestrator image's files in a folder. Usage: stage.sh FOLDER CREEL RUNNER
set -euo pipefail
stage=$1

install -D "$2" "$stage/usr/local/bin/creel"
install -D "$3" "$stage/usr/local/bin/creel-runner"
install -d -m 1777 "$stage/tmp"
for library in $(ldd "$2" | grep -o '/[^ ]*'); do
  install -D "$library" "$stage$library"
done
for bundle in /etc/ssl/certs/ca-certificates.crt /etc/pki/tls/certs/ca-bundle.crt; do
  [ ! -e "$bundle" ] || install -D -m 644 "$bundle" "$stage/etc/ssl/certs/ca-certificates.crt"
done
