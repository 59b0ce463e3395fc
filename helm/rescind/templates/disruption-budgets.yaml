{{- range include "rescind.workloads" . | fromJsonArray }}
{{- $most := .values.autoscaling.enabled | ternary .values.autoscaling.maxReplicas .values.replicas }}
{{- if and .values.podDisruptionBudget.enabled (gt (int $most) 1) }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "rescind.metadata" (list $ .component) | nindent 2 }}
spec:
  maxUnavailable: {{ .values.podDisruptionBudget.maxUnavailable }}
  # While Kafka or the cache is down no pod is ready, which must not block the drain that mends it.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "rescind.selector" (list $ .component) | nindent 6 }}
{{- end }}
{{- end }}
