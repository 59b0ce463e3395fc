{{- if .Values.serviceMonitor.enabled }}
{{- /* The alerts look for this job. */}}
{{- $relabelings := list (dict "action" "replace" "targetLabel" "job" "replacement" "rescind") }}
{{- $endpoint := merge (deepCopy .Values.serviceMonitor.endpoint) (dict "port" "admin" "path" "/metrics") }}
{{- $_ := set $endpoint "relabelings" (concat $relabelings ($endpoint.relabelings | default list)) }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{- include "rescind.metadata" (list . "admin" .Values.serviceMonitor.labels) | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "rescind.selector" (list . "admin") | nindent 6 }}
  endpoints: {{- list $endpoint | toYaml | nindent 4 }}
{{- end }}

{{- if .Values.prometheusRule.enabled }}
{{- $values := .Values.prometheusRule }}
{{- $alerts := .Files.Get "files/alerts.yaml" | fromYaml }}
{{- $unknown := $values.without }}
{{- range $group := $alerts.groups }}
  {{- $rules := list }}
  {{- range $rule := .rules }}
    {{- with $values.runbookUrl }}{{ $_ := set $rule.annotations "runbook_url" (printf "%s#%s" . (lower $rule.alert)) }}{{ end }}
    {{- if not (has .alert $values.without) }}{{ $rules = append $rules . }}{{ end }}
    {{- $unknown = without $unknown .alert }}
  {{- end }}
  {{- $_ := set $group "rules" $rules }}
{{- end }}
{{- with $unknown }}{{ fail (printf "prometheusRule.without: there is no alert %s" (first .)) }}{{ end }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "rescind.metadata" (list . "alerts" $values.labels) | nindent 2 }}
spec: {{- toYaml $alerts | nindent 2 }}
{{- end }}

{{- if .Values.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "rescind.metadata" (list . "dashboard" .Values.dashboard.labels) | nindent 2 }}
data:
  rescind.json: |
    {{- .Files.Get "files/dashboard.json" | nindent 4 }}
{{- end }}
