# Traefik in front of an app, with "rollcall serve" to say who the client is.
# docs/serve.md explains it.
#
#   cd deploy/traefik && traefik --configfile traefik.yml

global:
  checkNewVersion: false
  sendAnonymousUsage: false

entryPoints:
  web:
    address: 127.0.0.1:8080

providers:
  file:
    filename: routes.yml
