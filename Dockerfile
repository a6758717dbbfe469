# The rollcall command as a static program, with no shell and no root. See docs/deploy.md.

# The compiler runs on the builder's own processor, whatever the image is for.
FROM --platform=$BUILDPLATFORM golang:1.26 AS build
ENV CGO_ENABLED=0 GOWORK=off
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS
ARG TARGETARCH
RUN GOOS=$TARGETOS GOARCH=$TARGETARCH go build -trimpath -ldflags=-s -o /out/rollcall ./cmd/rollcall

FROM scratch
# For TLS to Redis, to the provider and to the receivers of webhooks.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/rollcall /usr/local/bin/
COPY LICENSE /usr/share/doc/rollcall/
ENV PATH=/usr/local/bin
# Nothing outside a container reaches its loopback. On the host's network, set these back to 127.0.0.1.
ENV ROLLCALL_LISTEN=0.0.0.0:4180 ROLLCALL_PRIVATE_LISTEN=0.0.0.0:4181
EXPOSE 4180 4181
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/rollcall"]
CMD ["serve"]
