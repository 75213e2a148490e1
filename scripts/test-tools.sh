#!/usr/bin/env bash
# Installs the real programs that the tests run Creel against. Those from PyPI go into target/tools.
set -euo pipefail
cd "$(dirname "$0")/.."

docker compose version >/dev/null 2>&1 || scripts/need.sh docker-compose
scripts/need.sh podman catatonit git python3
python3 -c 'import ensurepip' 2>/dev/null || scripts/need.sh python3-venv

docker build --quiet --force-rm --tag creel-test-mail tests/mail >/dev/null
docker build --quiet --force-rm --tag creel-browser - <images/browser.Dockerfile >/dev/null

tools=target/tools
mcp=mcp==2.4.0
stamp="$tools/installed-$(cksum <scripts/test-tools.sh | cut -d' ' -f1)"
[ -e "$stamp" ] && exit 0

python3 -m venv --clear "$tools/python"
pip=("$tools/python/bin/pip" install --quiet --disable-pip-version-check)
"${pip[@]}" "$mcp" matrix-synapse prometheus-client pyte schemathesis==4.32.5
# This copy is for the Python in the agent image, which may not be the host's.
"${pip[@]}" --upgrade --target "$tools/sandbox" --python-version 3.11 --only-binary :all: "$mcp"
chmod -R a+rX "$tools/sandbox"
touch "$stamp"
