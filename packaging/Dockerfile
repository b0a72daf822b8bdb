# From the top of the checkout: docker build -f packaging/Dockerfile -t hub .
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN make build && mkdir -m 700 /data

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/bin/hub /usr/bin/hub
COPY --from=build --chown=65534:65534 /data /data
USER 65534:65534
ENV HUB_DATA_DIR=/data
WORKDIR /data
VOLUME /data
EXPOSE 8443/tcp 8443/udp 51820/udp
HEALTHCHECK CMD ["/usr/bin/hub", "status"]
ENTRYPOINT ["/usr/bin/hub"]
CMD ["serve"]
