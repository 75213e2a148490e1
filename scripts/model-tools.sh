#!/usr/bin/env bash
# Installs a real model server and a small chat model for the tests: llama-server and smol.gguf in target/tools/models.
set -euo pipefail
cd "$(dirname "$0")/.."

tools=$PWD/target/tools/models
server=$tools/llama-server
model=HuggingFaceTB/SmolLM2-135M-Instruct
llama_build=9222
mkdir -p "$tools"

if found=$(command -v llama-server); then
  # The link itself may be on PATH, and must not come to point at itself.
  [ "$found" -ef "$server" ] || ln -sf "$(realpath "$found")" "$server"
else
  prefix=$tools/llama-$llama_build
  if [ ! -e "$prefix/installed" ]; then
    if ! command -v micromamba >/dev/null; then
      echo "This step needs llama-server, or micromamba to install it with." \
        "Install llama.cpp or micromamba with your package manager, then try again." >&2
      exit 1
    fi
    echo "==> Installing llama.cpp $llama_build" >&2
    rm -rf "$prefix"
    micromamba create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge \
      "llama.cpp=$llama_build=cpu*" >&2
    touch "$prefix/installed"
  fi
  ln -sf "$prefix/bin/llama-server" "$server"
fi

stamp=$tools/converted-$(cat scripts/model-tools.sh tests/models/to_gguf.py | cksum | cut -d' ' -f1)
[ -e "$stamp" ] && [ -e "$tools/smol.gguf" ] && exit 0
rm -f "$tools"/converted-*

scripts/need.sh python3
python3 -c 'import ensurepip' 2>/dev/null || scripts/need.sh python3-venv

echo "==> Converting $model" >&2
python3 -m venv --clear "$tools/python"
"$tools/python/bin/pip" install --quiet --disable-pip-version-check gguf==0.19.0 huggingface_hub numpy safetensors
"$tools/python/bin/python" - "$model" "$tools/source" <<'PYTHON'
import sys
from huggingface_hub import hf_hub_download

for name in ("config.json", "model.safetensors", "tokenizer.json", "tokenizer_config.json"):
    hf_hub_download(sys.argv[1], name, local_dir=sys.argv[2])
PYTHON
"$tools/python/bin/python" tests/models/to_gguf.py "$tools/source" "$tools/smol.gguf"
touch "$stamp"
