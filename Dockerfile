# docs/packaging.md says how to build and run this image.
ARG BUILD_IMAGE=golang:1.26
ARG RUNTIME_IMAGE=scratch

FROM --platform=$BUILDPLATFORM $BUILD_IMAGE AS build
# go.mod may ask for a later patch release than the image has.
ENV GOTOOLCHAIN=auto
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS
ARG TARGETARCH
ARG GOFLAGS=-trimpath
RUN CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH go build -ldflags='-s -w' -o /out/bin/ ./cmd/walrusd ./cmd/walrus \
    && mkdir /out/data /out/state

FROM $RUNTIME_IMAGE
# For a Sui endpoint behind TLS.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/LICENSE /usr/share/doc/walrusd/
COPY --from=build /out/bin/ /usr/local/bin/
COPY --from=build --chown=65532:65532 /out/data /data
COPY --from=build --chown=65532:65532 /out/state /state
# Whatever either command writes goes to a volume, so the root can be read-only. /state
# remembers the node's network, so that it founds no other if /data is ever empty.
ENV PATH=/usr/local/bin:/usr/bin:/bin WALRUS_DATA_DIR=/data HOME=/data TMPDIR=/data XDG_STATE_HOME=/state
USER 65532:65532
VOLUME /data /state
EXPOSE 31415/tcp 31416/tcp 31416/udp
# `walrus info` asks this node alone; `walrus health` would fail when others are down.
HEALTHCHECK --interval=30s --timeout=15s --start-period=2m CMD ["walrus", "info"]
ENTRYPOINT ["walrusd"]
