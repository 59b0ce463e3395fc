{{- $policy := .Values.networkPolicy }}
{{- range include "rescind.workloads" . | fromJsonArray }}
{{- if and $policy.enabled (not .isHook) }}
{{- $rules := list }}
{{- range $listener := .listeners }}
  {{- /* To Kubernetes, a rule with no peers would admit everyone. */}}
  {{- with get $policy $listener }}
    {{- $rules = append $rules (dict "from" . "ports" (list (dict "port" (include "rescind.port" $listener | int)))) }}
  {{- end }}
{{- end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "rescind.metadata" (list $ .component) | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "rescind.selector" (list $ .component) | nindent 6 }}
  policyTypes: [Ingress{{ if $policy.egress }}, Egress{{ end }}]
  ingress: {{- toYaml $rules | nindent 4 }}
  {{- with $policy.egress }}
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
{{- end }}
