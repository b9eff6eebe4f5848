# An image that holds one static binary, and the root certificates by which it trusts S3.
#
#   docker build -t quorate .                   compiles from source
#   docker build -t quorate --target local .    takes dist/quorate (see docs/running.md)
#
# Without BuildKit every stage before the target runs too, so `local` comes before the one that pulls.
FROM scratch AS runtime
ENV QUORATE_DATA=/data \
    QUORATE_LISTEN=0.0.0.0:5432 \
    QUORATE_HTTP=0.0.0.0:8432 \
    SSL_CERT_FILE=/ca-certificates.crt
VOLUME /data
EXPOSE 5432 7432 8432
HEALTHCHECK --interval=5s --timeout=5s --start-period=30s CMD ["/quorate", "ready"]
ENTRYPOINT ["/quorate"]
CMD ["start"]

FROM runtime AS local
# The patterns may match nothing, as they must when building from source without BuildKit.
COPY LICENSE dis[t]/quorate dis[t]/ca-certificates.crt /

FROM rust:1-bookworm AS build
WORKDIR /source
COPY . .
RUN target="$(rustc --print host-tuple)" \
    && RUSTFLAGS="-C target-feature=+crt-static" cargo build --release --locked --target "$target" \
    && cp "target/$target/release/quorate" /quorate

FROM runtime AS source
COPY --from=build /source/LICENSE /quorate /etc/ssl/certs/ca-certificates.crt /
