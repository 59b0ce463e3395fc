FROM rust:1.95-slim-trixie AS build
# OpenSSL and librdkafka are built from source.
RUN apt-get update \
 && apt-get install --yes --no-install-recommends ca-certificates g++ make perl \
 && rm -rf /var/lib/apt/lists/*
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked \
 && install --strip target/release/rescind /rescind

FROM debian:trixie-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /rescind /usr/local/bin/
# The built-in OpenSSL, which Kafka's client uses, would look elsewhere.
ENV SSL_CERT_FILE=/etc/ssl/certs/ca-certificates.crt
RUN install -d -o 65532 -g 65532 /var/lib/rescind
WORKDIR /var/lib/rescind
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
EXPOSE 8080 8081 8082
ENTRYPOINT ["rescind"]
CMD ["run"]
