# The orchestrator: both programs, their libraries and the certificate authorities. It has no shell.
ARG BUILDER=rust:1.95-bookworm
ARG BASE=scratch

FROM ${BUILDER} AS builder
WORKDIR /src
COPY . .
RUN make build FEATURES=every-channel && images/stage.sh /stage target/dist/creel target/dist/creel-runner

FROM ${BASE}
COPY --from=builder /stage/ /
ENV PATH=/usr/local/bin:/usr/bin:/bin HOME=/data CREEL_HOME=/data CREEL_LISTEN=0.0.0.0:7420 \
    CREEL_RUN_AS_OWNER=true CREEL_ORPHAN_TIMEOUT=1m
WORKDIR /data
HEALTHCHECK --interval=30s --timeout=10s --start-period=30s CMD ["creel", "status"]
CMD ["creel", "serve"]
