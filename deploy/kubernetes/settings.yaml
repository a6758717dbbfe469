# The settings of rollcall serve; docs/serve.md has them all. No secret belongs here.
json: true
# Takes the logouts, as long as no provider, webhook or Go listener does.
log-logouts: true

# To log users in:
# public-url: https://app.example.com
# issuer: https://id.example.com
# client-id: shop
# allow: domain=example.com
# client-secret-file: /etc/rollcall/secrets/client-secret

# To let services introspect and revoke:
# callers-file: /etc/rollcall/secrets/callers

# To tell a service of each logout:
# webhook: shop=https://shop.example.com/logouts
# webhook-secrets-file: /etc/rollcall/secrets/webhook-secrets
