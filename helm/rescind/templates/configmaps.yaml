{{- range include "rescind.workloads" . | fromJsonArray }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "rescind.metadata" (list $ .component) | nindent 2 }}
  {{- if .isHook }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/hook-weight: "-1"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
  {{- end }}
data:
  rescind.toml: |
    {{- include "rescind.toml" (list $ .) | nindent 4 }}
{{- end }}
