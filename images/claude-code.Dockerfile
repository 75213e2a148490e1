# The agent image with Claude Code, which is under Anthropic's commercial terms. It is fetched as you build this image.
# Do not publish the result.
ARG BASE=creel-agent
FROM ${BASE}

# The host's certificate authorities, so that pip also works behind a private one.
COPY host-ca.crt /tmp/
RUN pip install --cert /tmp/host-ca.crt --no-cache-dir --no-deps --target /opt/engine claude-agent-sdk==0.2.198 \
 && ln -s /opt/engine/claude_agent_sdk/_bundled/claude /usr/local/bin/
