# The default sandbox. It holds no part of Creel: the runner is mounted in.
ARG BASE=debian:bookworm-slim
FROM ${BASE}

RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
      bash ca-certificates curl git jq procps python3 python3-pip python3-venv ripgrep tzdata \
 && rm -rf /var/lib/apt/lists/*

# The root is read-only, so pip installs into the agent's home and cannot harm Debian's packages.
ENV PIP_BREAK_SYSTEM_PACKAGES=1 PIP_DISABLE_PIP_VERSION_CHECK=1 LANG=C.UTF-8 \
    PATH=/home/agent/.local/bin:/usr/local/bin:/usr/bin:/bin
