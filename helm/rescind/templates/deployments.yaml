{{- range include "rescind.workloads" . | fromJsonArray }}
{{- if not .isHook }}
---
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "rescind.metadata" (list $ .component) | nindent 2 }}
spec:
  {{- if not .values.autoscaling.enabled }}
  replicas: {{ int .values.replicas }}
  {{- end }}
  strategy:
    {{- if .values.persistence }}
    type: Recreate
    {{- else }}
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 0, maxSurge: 25%}
    {{- end }}
  selector:
    matchLabels: {{- include "rescind.selector" (list $ .component) | nindent 6 }}
  template: {{- include "rescind.pod" (list $ .) | nindent 4 }}
{{- end }}
{{- end }}
