# From the top of the checkout: docker build -f deploy/Dockerfile -t metalrun .
FROM golang:1.26-bookworm AS build
WORKDIR /src
COPY . .
RUN make install DESTDIR=/out

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates ipmitool && rm -rf /var/lib/apt/lists/* \
    && install -d -o 65532 -g 65532 /var/lib/metalrun
COPY --from=build /out/ /
USER 65532:65532
EXPOSE 7400 7401 7402
CMD ["metalrun", "--help"]
