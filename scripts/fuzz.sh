#!/bin/sh
# Runs each test whose name has `fuzz_` in it with new seeds, for FUZZ_SECONDS. It stops at the first failure.
set -eu
seconds=${FUZZ_SECONDS:-180}

run_tests() {
    # A round takes seconds, so one that outlasts this has found input that costs far too much.
    timeout 600 cargo test --quiet --locked --workspace --all-features --lib -- "$@"
}

cargo test --quiet --locked --workspace --all-features --lib --no-run
for name in $(run_tests --list --format terse fuzz_ | sed -n 's/: test$//p'); do
    end=$(($(date +%s) + seconds))
    seed=$(date +%s%N)
    rounds=0
    while [ "$(date +%s)" -lt "$end" ]; do
        seed=$((seed + 1000))
        if ! output=$(PROPTEST_RNG_SEED=$seed run_tests --exact "$name" 2>&1); then
            printf '%s\n%s failed with PROPTEST_RNG_SEED=%s\n' "$output" "$name" "$seed" >&2
            exit 1
        fi
        rounds=$((rounds + 1))
    done
    echo "$name passed with $rounds seeds"
done
