# syntax=docker/dockerfile:1
# From the repository's root: docker build --file docker/Dockerfile --tag tarn .

FROM rust:1.95-bookworm AS build
COPY --from=node:22-bookworm-slim /usr/local /opt/node
ENV PATH=/opt/node/bin:$PATH TARN_REQUIRE_CONSOLE=1
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked && cp target/release/tarn /usr/local/bin/tarn

FROM debian:bookworm-slim
# /srv/tarn is for a storage root that containers share. A new volume takes its owner from the folder that it covers.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --home-dir /var/lib/tarn --shell /usr/sbin/nologin tarn \
    && install --directory --owner tarn --group tarn --mode 0700 /var/lib/tarn /srv/tarn
COPY --from=build /usr/local/bin/tarn /usr/local/bin/tarn
COPY LICENSE /usr/share/doc/tarn/LICENSE

USER 10001:10001
WORKDIR /var/lib/tarn
VOLUME /var/lib/tarn
ENV TARN_DATA_DIR=/var/lib/tarn \
    TARN_LISTEN=0.0.0.0:5432 \
    TARN_HTTP_LISTEN=0.0.0.0:8080 \
    TARN_WORKER_LISTEN=0.0.0.0:7432 \
    TARN_WORKER_HTTP_LISTEN=0.0.0.0:8080
EXPOSE 5432 7432 8080
HEALTHCHECK --interval=10s --timeout=3s --start-period=30s \
    CMD address="127.0.0.1:${TARN_HTTP_LISTEN##*:}/healthz"; \
        curl --fail --silent --insecure "https://$address" || curl --fail --silent --show-error "http://$address"
ENTRYPOINT ["tarn"]
CMD ["serve"]
