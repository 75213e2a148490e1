# The agent image with Codex.
ARG BASE=creel-agent
FROM ${BASE}

# The host's certificate authorities, so that pip also works behind a private one.
COPY host-ca.crt /tmp/
RUN pip install --cert /tmp/host-ca.crt --no-cache-dir --no-deps --target /opt/engine openai-codex-cli-bin==0.169.0 \
 && ln -s /opt/engine/codex_cli_bin/bin/codex /usr/local/bin/
