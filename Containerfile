# The image for a testnet's pods: `podman build -t NAME .` or `docker build -f Containerfile -t NAME .`

FROM docker.io/library/rust:1.95-bookworm AS build
WORKDIR /source
# All of it: the build follows links in orchestrator/bundled/ to fault-scripts/ and testnets/.
COPY . .
RUN cargo build --release --locked -p amp-testnet

# The pods need `cp` as well as the binary, so a base without coreutils will not do.
FROM docker.io/library/debian:bookworm-slim
COPY --from=build /source/target/release/amp-testnet /usr/local/bin/amp-testnet
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/amp-testnet"]
