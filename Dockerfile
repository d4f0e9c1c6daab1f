FROM golang:1.26 AS build
WORKDIR /src
COPY . .
RUN make build && mkdir -m 700 /data

FROM gcr.io/distroless/static-debian12:nonroot
COPY --from=build /src/gatehouse /usr/bin/gatehouse
COPY --from=build --chown=nonroot:nonroot /data /data
ENV XDG_DATA_HOME=/data XDG_CONFIG_HOME=/data
VOLUME /data
WORKDIR /etc/gatehouse
EXPOSE 80 443 443/udp
ENTRYPOINT ["/usr/bin/gatehouse"]
CMD ["run", "--config", "/etc/gatehouse/Caddyfile"]
