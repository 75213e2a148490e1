#!/usr/bin/env bash
# Lints the Python files that are listed here, and checks the types of those that are not tests.
set -euo pipefail
cd "$(dirname "$0")/.."

sources=(scripts/*.py tests/models/*.py)
tests=(tests/e2e/setup.py)

scripts/need.sh python3
python3 -c 'import ensurepip' 2>/dev/null || scripts/need.sh python3-venv

tools=target/tools/lint
stamp="$tools/installed-$(cksum <scripts/check-python.sh | cut -d' ' -f1)"
if [ ! -e "$stamp" ]; then
  python3 -m venv --clear "$tools"
  "$tools/bin/pip" install --quiet --disable-pip-version-check ruff==0.17.8 mypy==2.5.0 genai-prices==0.4.0
  touch "$stamp"
fi

"$tools/bin/ruff" check --no-cache "${sources[@]}" "${tests[@]}"
"$tools/bin/ruff" format --no-cache --check "${sources[@]}" "${tests[@]}"
"$tools/bin/mypy" --strict --ignore-missing-imports --cache-dir "$tools/cache" "${sources[@]}"
