{{- range $workload := include "rescind.workloads" . | fromJsonArray }}
{{- range $listener := without .listeners "admin" }}
{{- $service := (get $.Values $listener).service }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "rescind.metadata" (list $ $listener) | nindent 2 }}
  annotations: {{- toYaml $service.annotations | nindent 4 }}
spec:
  type: {{ $service.type }}
  selector: {{- include "rescind.selector" (list $ $workload.component) | nindent 4 }}
  ports:
    - {name: {{ $listener }}, port: {{ int $service.port }}, targetPort: {{ $listener }}}
{{- end }}
{{- end }}
---
# Only to list the pods for scraping and for `rescind doctor`, also those that are not ready.
apiVersion: v1
kind: Service
metadata: {{- include "rescind.metadata" (list . "admin") | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "rescind.selector" (list . "") | nindent 4 }}
  ports:
    - {name: admin, port: {{ include "rescind.port" "admin" }}, targetPort: admin}
{{- if and .Values.toolbox.enabled (include "rescind.onKafka" .) }}
{{- $enforcer := "gate" }}
{{- if not .Values.gate.enabled }}
  {{- range include "rescind.workloads" . | fromJsonArray }}
    {{- if and (hasPrefix "projector." (toString .group)) (or (eq $enforcer "gate") (eq .group "projector.default")) }}
      {{- $enforcer = .component }}
    {{- end }}
  {{- end }}
{{- end }}
---
# For `rescind revoke --wait`, which asks a gate, or without one a blocklist's projector.
apiVersion: v1
kind: Service
metadata: {{- include "rescind.metadata" (list . "gate-admin") | nindent 2 }}
spec:
  selector: {{- include "rescind.selector" (list . $enforcer) | nindent 4 }}
  ports:
    - {name: admin, port: {{ include "rescind.port" "admin" }}, targetPort: admin}
{{- end }}
