# Envoy on port 8000, guarding an API on port 9000 with Rescind's gate over gRPC. See docs/guides/protect-an-api.md.
#
#   envoy -c grpc.yaml

static_resources:
  listeners:
    - address:
        socket_address: { address: 127.0.0.1, port_value: 8000 }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: api
                route_config:
                  virtual_hosts:
                    - name: api
                      domains: ["*"]
                      routes:
                        - match: { prefix: / }
                          route: { cluster: api }
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      # A 403, the default, would tell clients that they are forbidden when the gate is only down.
                      status_on_error: { code: ServiceUnavailable }
                      # The gate has Envoy remove each Rescind-* header that the client sent, so it must see them.
                      allowed_headers:
                        patterns: [{ exact: authorization }, { prefix: rescind }]
                      grpc_service:
                        envoy_grpc: { cluster_name: rescind }
                        # Long enough for the gate to fetch keys, or to ask about an opaque token.
                        timeout: 5s
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: rescind
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: { http2_protocol_options: {} }
          common_http_protocol_options: { idle_timeout: 20s } # below gate.client_timeout
      load_assignment:
        cluster_name: rescind
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: 127.0.0.1, port_value: 8081 }
    - name: api
      load_assignment:
        cluster_name: api
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: 127.0.0.1, port_value: 9000 }
