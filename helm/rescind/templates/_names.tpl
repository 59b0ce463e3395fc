{{- define "rescind.name" -}}
{{ .Values.nameOverride | default .Chart.Name }}
{{- end }}

{{/* It leaves room for the longest suffix. */}}
{{- define "rescind.fullname" -}}
{{- $name := include "rescind.name" . }}
{{- $joined := contains $name .Release.Name | ternary .Release.Name (printf "%s-%s" .Release.Name $name) }}
{{- include "rescind.shortened" (list (.Values.fullnameOverride | default $joined) 24) }}
{{- end }}

{{/* (text, length): a DNS label. A digest keeps apart the texts that would otherwise become the same. */}}
{{- define "rescind.shortened" -}}
{{- $text := first . }}
{{- $label := regexReplaceAll "[^a-z0-9]" (lower $text) "-" | trimAll "-" }}
{{- if and (eq $label $text) (le (len $text) (last .)) }}
  {{- $text }}
{{- else }}
  {{- printf "%s-%s" (trunc (sub (last .) 6 | int) $label) (sha256sum $text | trunc 5) }}
{{- end }}
{{- end }}

{{/* (root, component). Without a component, it selects every pod of the release. */}}
{{- define "rescind.selector" -}}
app.kubernetes.io/name: {{ include "rescind.name" (first .) | quote }}
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
{{- with last . }}
app.kubernetes.io/component: {{ . }}
{{- end }}
{{- end }}

{{/* (root, component, further labels) */}}
{{- define "rescind.labels" -}}
{{- $root := first . }}
{{- $labels := include "rescind.selector" (initial .) | fromYaml }}
{{- $_ := set $labels "app.kubernetes.io/version" $root.Chart.AppVersion }}
{{- $_ := set $labels "app.kubernetes.io/managed-by" $root.Release.Service }}
{{- merge $labels (last .) $root.Values.commonLabels | toYaml }}
{{- end }}

{{/* (root, component, further labels if any) */}}
{{- define "rescind.metadata" -}}
{{- $root := first . -}}
name: {{ include "rescind.fullname" $root }}-{{ index . 1 }}
namespace: {{ $root.Release.Namespace | quote }}
labels: {{- include "rescind.labels" (append . dict | chunk 3 | first) | nindent 2 }}
{{- end }}
