{{- $persistence := .Values.standalone.persistence }}
{{- if not (or (include "rescind.onKafka" .) $persistence.existingClaim) }}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "rescind.metadata" (list . "standalone") | nindent 2 }}
  annotations:
    # It holds the only copy of every revocation.
    helm.sh/resource-policy: keep
spec:
  accessModes: [ReadWriteOnce]
  {{- with $persistence.storageClassName }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests: {storage: {{ $persistence.size }}}
{{- end }}
