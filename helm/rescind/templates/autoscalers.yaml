{{- range $workload := include "rescind.workloads" . | fromJsonArray }}
{{- $scaling := .values.autoscaling }}
{{- $target := printf "%s-%s" (include "rescind.fullname" $) .component }}
{{- if and $scaling.enabled .group }}
{{- $journal := $.Values.config.journal }}
{{- $prefix := $journal.prefix | default "rescind" }}
{{- $brokers := $.Values.keda.metadata.bootstrapServers | default $journal.brokers | required "keda.metadata.bootstrapServers: is required without config.journal.brokers" }}
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata: {{- include "rescind.metadata" (list $ .component) | nindent 2 }}
spec:
  scaleTargetRef: {name: {{ $target }}}
  minReplicaCount: {{ int $scaling.minReplicas }}
  maxReplicaCount: {{ int $scaling.maxReplicas }}
  triggers:
    {{- range .topics }}
    {{- $trigger := dict "bootstrapServers" (join "," $brokers) "consumerGroup" (printf "%s.%s" $prefix $workload.group) "topic" (printf "%s.%s" $prefix .) }}
    {{- $_ := merge $trigger (dict "lagThreshold" (int $scaling.lag | toString) "offsetResetPolicy" "earliest") $.Values.keda.metadata }}
    - type: kafka
      metadata: {{- toYaml $trigger | nindent 8 }}
      {{- with $.Values.keda.authenticationRef }}
      authenticationRef: {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- end }}
{{- else if $scaling.enabled }}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata: {{- include "rescind.metadata" (list $ .component) | nindent 2 }}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: {{ $target }}}
  minReplicas: {{ int $scaling.minReplicas }}
  maxReplicas: {{ int $scaling.maxReplicas }}
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: {{ int $scaling.cpuUtilization }}}
{{- end }}
{{- end }}
