{{- range include "rescind.workloads" . | fromJsonArray }}
{{- if .isHook }}
# It creates what is missing and checks the rest, so an unsafe topic stops an upgrade before any pod is replaced.
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "rescind.metadata" (list $ .component) | nindent 2 }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: 2
  activeDeadlineSeconds: 240
  template: {{- include "rescind.pod" (list $ .) | nindent 4 }}
{{- end }}
{{- end }}
