# The agent image with Chromium. `creel skill add browser` teaches an agent to drive it.
ARG BASE=creel-agent
FROM ${BASE}

RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
      chromium chromium-driver fonts-liberation python3-selenium \
 && rm -rf /var/lib/apt/lists/*
