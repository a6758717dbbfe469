http:
  routers:
    rollcall: # login and logout
      rule: PathPrefix(`/.rollcall/`)
      service: rollcall
    app:
      rule: PathPrefix(`/`)
      middlewares: [rollcall]
      service: app

  middlewares:
    rollcall:
      forwardAuth:
        # Add ?role=admins to ask for more than a login.
        address: http://127.0.0.1:4180/auth/redirect
        # Removes the client's headers that match, and then copies Rollcall's.
        authResponseHeadersRegex: (?i)^rollcall
        preserveLocationHeader: true
        trustForwardHeader: false
        maxResponseBodySize: 65536

  services:
    rollcall:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:4180
    app:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:9000
