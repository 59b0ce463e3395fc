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
# Only to list the pods for scraping, also those that are not ready.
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
---
# For `rescind revoke --wait`, which asks a gate.
apiVersion: v1
kind: Service
metadata: {{- include "rescind.metadata" (list . "gate-admin") | nindent 2 }}
spec:
  selector: {{- include "rescind.selector" (list . "gate") | nindent 4 }}
  ports:
    - {name: admin, port: {{ include "rescind.port" "admin" }}, targetPort: admin}
{{- end }}
