TARGET := $(or $(CARGO_TARGET_DIR),target)
DIST := target/dist
PREFIX ?= $(HOME)/.local
FEATURES ?= $(shell scripts/features.sh)
# No step of a build may read standard input: `make run` hands it to the chat.
CARGO := </dev/null MAKEFLAGS= MFLAGS= cargo

.PHONY: run up install build orchestrator runner image tools test test-tools test-programs test-models fuzz prices bench recall soak style lint

# Each of the three builds leaves a core idle for a while, so they run side by side.
run: tools
	@$(MAKE) --no-print-directory --jobs 3 image build </dev/null
	@$(DIST)/creel chat

up:
	@compose/up.sh

install: FEATURES = every-channel
install: build
	install -D -t "$(DESTDIR)$(PREFIX)/bin" $(DIST)/creel $(DIST)/creel-runner
	$(DIST)/creel completions bash | install -D -m 644 /dev/stdin "$(DESTDIR)$(PREFIX)/share/bash-completion/completions/creel"
	$(DIST)/creel completions zsh | install -D -m 644 /dev/stdin "$(DESTDIR)$(PREFIX)/share/zsh/site-functions/_creel"
	$(DIST)/creel completions fish | install -D -m 644 /dev/stdin "$(DESTDIR)$(PREFIX)/share/fish/vendor_completions.d/creel.fish"
	sed 's|%h/.local|$(PREFIX)|' packaging/creel.service | install -D -m 644 /dev/stdin "$(DESTDIR)$(PREFIX)/share/systemd/user/creel.service"

build: runner orchestrator

orchestrator: tools
	@$(CARGO) build --locked --release --package creel --features "$(FEATURES)"
	@install -D $(TARGET)/release/creel $(DIST)/creel

# The runner is static, so that it starts in any Linux image.
runner: tools
	@RUSTC_WORKSPACE_WRAPPER='' $(CARGO) rustc --locked --profile runner --package creel-runner -- \
		-C target-feature=+crt-static -C relocation-model=static
	@install -D $(TARGET)/runner/creel-runner $(DIST)/creel-runner

image:
	@images/build.sh </dev/null

tools:
	@command -v cargo >/dev/null || { echo "Creel is built with Rust 1.95 or later. Install it with rustup." >&2; exit 1; }
	@scripts/need.sh cc:build-essential

# The tests mostly wait for Docker, so more of them run at once than a small machine has cores.
test: test-tools test-programs
	$(CARGO) test --locked --workspace --all-features --no-fail-fast -- --test-threads 4

test-tools: image
	@scripts/test-tools.sh </dev/null

test-programs: runner
	$(CARGO) build --locked --workspace --all-features --all-targets

# One at a time, because a model keeps every core busy.
test-models: image test-programs
	@scripts/model-tools.sh </dev/null
	$(CARGO) test --locked --workspace --all-features --test models -- --test-threads 1

# `make test` runs the same tests briefly, with fixed seeds.
fuzz: tools
	@scripts/fuzz.sh </dev/null

prices:
	@python3 -m venv target/tools/prices
	@target/tools/prices/bin/pip install --quiet --upgrade genai-prices
	target/tools/prices/bin/python scripts/update_prices.py orchestrator/src/config/models/prices.tsv

bench: image build
	@$(CARGO) run --locked --release --package creel-tests --bin bench -- $(PARTS)

recall: build
	@python3 -m venv target/tools/recall
	@target/tools/recall/bin/pip install --quiet huggingface_hub numpy onnxruntime 'tokenizers<1'
	@target/tools/recall/bin/python tests/recall/recall.py $(DIST)/creel

soak: image build
	@$(CARGO) run --locked --release --package creel-tests --bin soak

lint: tools style
	$(CARGO) clippy --locked --workspace --all-features --all-targets --test models -- --deny warnings

style:
	@scripts/need.sh shellcheck
	$(CARGO) fmt --all --check
	shellcheck .ci/run compose/*.sh images/*.sh scripts/*.sh orchestrator/src/workflow/git.sh
	@scripts/check-python.sh </dev/null
