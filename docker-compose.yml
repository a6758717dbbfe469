# Redis as Rollcall recommends it, for development.
#
#   docker compose up -d                  Redis on 127.0.0.1:6379
#   docker compose run --rm bench         the bench against it
#   docker compose --profile portal up    the sample app on ports 8081 and 8082
#   docker compose --profile caddy up     rollcall serve and a proxy on port 8080, for your app
#                                         on port 9000; or nginx, or traefik. See docs/serve.md
#
# Redis has no password here, so every port is published on loopback only.
name: rollcall

x-go: &go
  image: golang:1.26
  working_dir: /src
  environment:
    GOFLAGS: -buildvcs=false
  volumes:
    - .:/src:ro
    - go-modules:/go/pkg/mod
    - go-build:/root/.cache/go-build
  depends_on:
    redis:
      condition: service_healthy

# On the host's network, the files of deploy/ serve as they stand, and all stays on loopback.
x-proxy: &proxy
  network_mode: host
  volumes:
    - ./deploy:/deploy:ro
  depends_on: [serve]

services:
  redis:
    image: redis:8
    command:
      - redis-server
      # Expiry notifications wake the listeners.
      - --notify-keyspace-events
      - Kx
      # A full server refuses logins; it does not drop conversations.
      - --maxmemory-policy
      - noeviction
      # Conversations and pending logouts survive a restart.
      - --appendonly
      - "yes"
      - --appendfsync
      - everysec
    ports:
      - "127.0.0.1:6379:6379"
    volumes:
      - redis-data:/data
    healthcheck:
      test: ["CMD-SHELL", "redis-cli ping | grep -q PONG"]
      interval: 2s
      timeout: 2s
      retries: 30

  bench:
    <<: *go
    profiles: [bench]
    # An entrypoint, so that flags can follow: docker compose run --rm bench --json
    entrypoint: [go, run, ./cmd/registry-bench, --redis, "redis://redis:6379"]

  portal:
    <<: *go
    profiles: [portal]
    command: [go, run, ./examples/portal, --redis, "redis://redis:6379", --listen, 0.0.0.0]
    ports:
      - "127.0.0.1:8081:8081"
      - "127.0.0.1:8082:8082"

  serve:
    build: .
    image: rollcall:latest
    pull_policy: build
    profiles: [nginx, caddy, traefik]
    network_mode: host
    command: [serve, --redis, "127.0.0.1:6379", --insecure-http]
    # The image listens on every interface, and here those would be the host's.
    environment:
      ROLLCALL_LISTEN: 127.0.0.1:4180
      ROLLCALL_PRIVATE_LISTEN: 127.0.0.1:4181
    depends_on:
      redis:
        condition: service_healthy
    env_file:
      - path: serve.env
        required: false

  nginx:
    <<: *proxy
    profiles: [nginx]
    image: nginx:stable
    command: [nginx, -p, /tmp, -c, /deploy/nginx/nginx.conf, -g, "daemon off;"]

  caddy:
    <<: *proxy
    profiles: [caddy]
    image: caddy:2.11
    command: [caddy, run, --config, /deploy/caddy/Caddyfile]

  traefik:
    <<: *proxy
    profiles: [traefik]
    image: traefik:v3.7
    working_dir: /deploy/traefik
    command: [traefik, --configfile, traefik.yml]

volumes:
  redis-data:
  go-modules:
  go-build:
