# Two images of static programs, with no shell:
#
#   docker build --target server -t localhost/redshank:0.1.0 .
#   docker build --target operator -t localhost/redshank-operator:0.1.0 .
#
# With BINARIES=prebuilt, the context is a folder that e2e/kind/build-binaries has filled, and no image is pulled.
ARG BINARIES=compiled

FROM docker.io/library/rust:1.95-bookworm AS compiled
ARG PROFILE=""
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/source/target \
    e2e/kind/build-binaries /out

FROM scratch AS prebuilt
COPY . /out

FROM ${BINARIES} AS binaries

FROM scratch AS operator
# Its Jobs replay archives with the server's engine.
COPY --from=binaries /out/redshank /usr/local/bin/
COPY --from=binaries /out/redshank-operator /usr/local/bin/
USER 65532:65532
EXPOSE 8080
ENTRYPOINT ["/usr/local/bin/redshank-operator"]

FROM scratch AS server
COPY --from=binaries /out/redshank /usr/local/bin/
COPY --from=binaries --chown=65532:65532 /out/data /data
USER 65532:65532
WORKDIR /data
EXPOSE 6379
ENTRYPOINT ["/usr/local/bin/redshank"]
