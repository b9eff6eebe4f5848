# An image that holds one static binary and nothing else.
#
#   docker build -t quorate .                              compiles from source
#   docker build -t quorate --build-arg BINARY=local .     takes dist/quorate (see docs/running.md)
ARG BINARY=source

FROM rust:1-bookworm AS source
WORKDIR /source
COPY . .
RUN target="$(rustc --print host-tuple)" \
    && RUSTFLAGS="-C target-feature=+crt-static" cargo build --release --locked --target "$target" \
    && cp "target/$target/release/quorate" /quorate

FROM scratch AS local
COPY dist/quorate /quorate

FROM ${BINARY} AS binary

FROM scratch
COPY --from=binary /quorate /quorate
ENV QUORATE_DATA=/data \
    QUORATE_LISTEN=0.0.0.0:5432 \
    QUORATE_HTTP=0.0.0.0:8432
VOLUME /data
EXPOSE 5432 7432 8432
HEALTHCHECK --interval=5s --timeout=5s --start-period=30s CMD ["/quorate", "ready"]
ENTRYPOINT ["/quorate"]
CMD ["start"]
