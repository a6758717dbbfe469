# Envoy in front of an app, with "rollcall serve" to say who the client is.
# docs/serve.md explains it.
#
# NOT RUN: this file follows Envoy's API and source, but no test has run it on Envoy.
#
#   envoy -c deploy/envoy/envoy.yaml

static_resources:
  listeners:
    - address:
        socket_address: {address: 127.0.0.1, port_value: 8080}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: app
                use_remote_address: true
                upgrade_configs:
                  - upgrade_type: websocket
                route_config:
                  virtual_hosts:
                    - name: app
                      domains: ["*"]
                      request_headers_to_remove: [x-forwarded-host]
                      routes:
                        - match: {prefix: /.rollcall/} # login and logout
                          route: {cluster: rollcall}
                          typed_per_filter_config:
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              disabled: true
                        - match: {prefix: /}
                          route: {cluster: app}
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      failure_mode_allow: false
                      status_on_error: {code: ServiceUnavailable}
                      # Rollcall sees no other header. It refuses a request with one of its own names.
                      allowed_headers:
                        patterns:
                          - exact: cookie
                          - exact: accept
                          - exact: origin
                          - exact: user-agent
                          - exact: x-forwarded-for
                          - exact: upgrade-insecure-requests
                          - exact: access-control-request-method
                          - exact: x-rollcall-for
                          - exact: content-type
                          - exact: service-worker
                          - exact: secure-session-skipped
                          - prefix: sec-
                          - prefix: rollcall
                      http_service:
                        server_uri: {uri: "http://127.0.0.1:4180", cluster: rollcall, timeout: 6s}
                        # Envoy appends the client's path and query, so the conditions go before them,
                        # as in /envoy/any_role=admins&any_role=owners.
                        path_prefix: /envoy/login=required
                        authorization_response:
                          # These replace the client's. So the app gets all cookies but Rollcall's own.
                          allowed_upstream_headers:
                            patterns:
                              - prefix: rollcall-
                              - exact: cookie
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: rollcall
      load_assignment:
        cluster_name: rollcall
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 4180}
    - name: app
      load_assignment:
        cluster_name: app
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 9000}
