http:
  routers:
    rollcall: # login and logout
      rule: PathPrefix(`/.rollcall/`)
      priority: 10000 # before a longer rule of yours, such as one with Host
      service: rollcall
    # Your routes. Each needs one of the middlewares below, even if it is public.
    app:
      rule: PathPrefix(`/`)
      middlewares: [rollcall]
      service: app
    #admin:
    #  rule: PathRegexp(`(?i)^/admin`)
    #  middlewares: [rollcall-admin]
    #  service: app
    #blog:
    #  rule: PathPrefix(`/blog/`)
    #  middlewares: [rollcall-optional]
    #  service: app
    #orders:
    #  rule: PathPrefix(`/orders/`)
    #  middlewares: [rollcall-orders]
    #  service: app

  middlewares:
    rollcall:
      forwardAuth: &rollcall
        address: http://127.0.0.1:4180/auth/redirect
        # Removes the client's headers that match, and then copies Rollcall's. So the app gets
        # all cookies but Rollcall's own.
        authResponseHeadersRegex: (?i)^(rollcall|cookie$)
        preserveLocationHeader: true
        trustForwardHeader: false
        maxResponseBodySize: 65536
    #rollcall-admin:
    #  forwardAuth:
    #    <<: *rollcall
    #    address: http://127.0.0.1:4180/auth/redirect?any_role=admins&any_role=owners&max_age=600
    #rollcall-optional:
    #  forwardAuth:
    #    <<: *rollcall
    #    address: http://127.0.0.1:4180/auth/redirect?login=optional
    #rollcall-orders:
    #  forwardAuth:
    #    <<: *rollcall
    #    address: http://127.0.0.1:4180/auth/redirect?audience=orders

  services:
    rollcall:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:4180
    app:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:9000
