# Kafka with TLS and a user for each role, Redis with a user that writes and one that reads, and the Prometheus Operator.
# Every Secret that is named here must exist before the install.

image:
  repository: registry.example.com/rescind

config:
  journal:
    kind: kafka
    brokers: [kafka-0.kafka:9093, kafka-1.kafka:9093, kafka-2.kafka:9093]
    partitions: 12
    replication_factor: 3
    sasl: {mechanism: SCRAM-SHA-512}
  blocklist:
    kind: redis
    url: rediss://redis.redis:6380
  issuers:
    corp:
      iss: https://idp.example.com
      audiences: [https://api.example.com]
  transmitters:
    idp:
      iss: https://idp.example.com
      audiences: [https://rescind.example.com]
  clients:
    soc:
      may: [signal, operate]
    billing-api:
      may: [introspect]
  gate:
    routes:
      - {path: /api/admin, sensitive: true, min_assurance: aal2}
  telemetry:
    otlp:
      endpoint: https://otel-collector.monitoring:4318

secrets:
  journal.tls.ca: {name: kafka-ca, key: ca.crt}
  blocklist.tls.ca: {name: redis-ca, key: ca.crt}
  transmitters.idp.authorization: {name: rescind-idp, key: authorization}
  clients.soc.secret: {name: rescind-clients, key: soc}
  clients.billing-api.secret: {name: rescind-clients, key: billing-api}

ingest:
  autoscaling: {enabled: true}
  config:
    journal: {sasl: {username: rescind-ingest}}
  secrets:
    journal.sasl.password: {name: kafka-rescind-ingest, key: password}

processor:
  autoscaling: {enabled: true}
  config:
    journal: {sasl: {username: rescind-processor}}
  secrets:
    journal.sasl.password: {name: kafka-rescind-processor, key: password}

projector:
  autoscaling: {enabled: true, maxReplicas: 4}
  config:
    journal: {sasl: {username: rescind-projector}}
    blocklist: {username: rescind-projector}
  secrets:
    journal.sasl.password: {name: kafka-rescind-projector, key: password}
    blocklist.password: {name: redis-rescind-projector, key: password}

gate:
  autoscaling: {enabled: true, minReplicas: 3}
  resources:
    requests: {cpu: "1"}
  config:
    blocklist: {username: rescind-gate}
  secrets:
    blocklist.password: {name: redis-rescind-gate, key: password}

topics:
  config:
    journal: {sasl: {username: rescind-topics}}
  secrets:
    journal.sasl.password: {name: kafka-rescind-topics, key: password}

toolbox:
  enabled: true
  config:
    journal: {sasl: {username: rescind-operator}}
    blocklist: {username: rescind-projector}
  secrets:
    journal.sasl.password: {name: kafka-rescind-operator, key: password}
    blocklist.password: {name: redis-rescind-projector, key: password}

keda:
  authenticationRef: {name: kafka-rescind-keda}
  metadata: {tls: enable, sasl: scram_sha512}

ingress:
  enabled: true
  host: rescind.example.com
  tlsSecretName: rescind-tls

networkPolicy:
  ingest:
    - podSelector: {}
    - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: ingress}}
    - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: soc}}
  gate:
    - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: gateways}}
    - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: billing}}
  admin:
    - podSelector: {}
    - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}

serviceMonitor: {enabled: true}
prometheusRule: {enabled: true}
dashboard: {enabled: true}
