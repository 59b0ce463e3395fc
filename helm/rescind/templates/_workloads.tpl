{{- define "rescind.onKafka" -}}
{{ if eq (dig "journal" "kind" "" .Values.config) "kafka" }}true{{ end }}
{{- end }}

{{/*
Everything that runs, as a JSON list. Each has:
  component  its name within the release
  command    in place of the image's, if any
  args       for rescind
  listeners  the ports that it serves, by name
  uses       the roles that it plays, and the journal, blocklists and actions that it opens
  group      its consumer group, and `topics`, what that reads
  values     `defaults`, and its own block over them
*/}}
{{- define "rescind.workloads" -}}
{{- $config := .Values.config }}
{{- $all := list }}
{{- if not (include "rescind.onKafka" .) }}
  {{- $all = list (dict "component" "standalone" "args" (list "run") "uses" (list "everything") "blocks" (list .Values.standalone (dict "replicas" 1)) "listeners" (list "ingest" "gate" "admin")) }}
{{- else }}
  {{- $all = append $all (dict "component" "ingest" "args" (list "run" "ingest") "uses" (list "ingest" "journal") "blocks" (list .Values.ingest) "listeners" (list "ingest" "admin")) }}
  {{- $all = append $all (dict "component" "processor" "args" (list "run" "processor") "uses" (list "journal") "blocks" (list .Values.processor) "listeners" (list "admin") "group" "processor" "topics" (list "received")) }}

  {{- $targets := include "rescind.targets" . | fromJson }}
  {{- range $name, $_ := .Values.projector.targets }}
    {{- if not (hasKey $targets $name) }}
      {{- fail (printf "projector.targets.%s: is neither an action nor a shared blocklist in config" $name) }}
    {{- end }}
  {{- end }}
  {{- range $name, $target := $targets }}
    {{- $component := printf "projector-%s" (include "rescind.shortened" (list $name 19)) }}
    {{- $blocks := list $.Values.projector (get $.Values.projector.targets $name | default dict) }}
    {{- $all = append $all (merge (dict "component" $component "args" (list "run" "projector" (printf "--target=%s" $name)) "uses" (list "journal" $target.section) "blocks" $blocks "listeners" (list "admin")) $target) }}
  {{- end }}

  {{- if .Values.gate.enabled }}
    {{- $name := dig "gate" "blocklist" (dig "gate" "blocklist" "default" $config) (.Values.gate.config | default dict) }}
    {{- $uses := list "gate" (eq $name "default" | ternary "blocklist" (printf "blocklists.%s" $name)) }}
    {{- /* With no projector for its blocklist, a gate follows the journal itself. */}}
    {{- $uses = hasKey $targets $name | ternary $uses (append $uses "journal") }}
    {{- $all = append $all (dict "component" "gate" "args" (list "run" "gate") "uses" $uses "blocks" (list .Values.gate) "listeners" (list "gate" "admin")) }}
  {{- end }}
  {{- if .Values.toolbox.enabled }}
    {{- $all = append $all (dict "component" "toolbox" "command" (list "sh" "-c" "trap exit TERM; sleep infinity & wait") "uses" (list "everything") "blocks" (list .Values.toolbox (dict "replicas" 1)) "listeners" list) }}
  {{- end }}
  {{- if eq .Values.topics.managedBy "job" }}
    {{- $all = append $all (dict "component" "topics" "args" (list "topics") "uses" (list "journal") "blocks" (list .Values.topics) "listeners" list "isHook" true) }}
  {{- end }}
{{- end }}

{{- range $workload := $all }}
  {{- $values := merge (deepCopy $.Values.defaults) (dict "autoscaling" (dict "enabled" false)) }}
  {{- range .blocks }}{{ $values = mergeOverwrite $values (deepCopy .) }}{{ end }}
  {{- if .group }}
    {{- $partitions := dig "journal" "partitions" 6 $config }}
    {{- $_ := set $values "replicas" (min $values.replicas $partitions) }}
    {{- range list "minReplicas" "maxReplicas" }}
      {{- $_ := set $values.autoscaling . (min (get $values.autoscaling .) $partitions) }}
    {{- end }}
  {{- end }}
  {{- if and $values.autoscaling.enabled (gt (int $values.autoscaling.minReplicas) (int $values.autoscaling.maxReplicas)) }}
    {{- fail (printf "%s: autoscaling.minReplicas is above autoscaling.maxReplicas" .component) }}
  {{- end }}
  {{- $_ := set (unset $workload "blocks") "values" $values }}
{{- end }}
{{- toJson $all }}
{{- end }}

{{/* What projectors keep, by name, as JSON. */}}
{{- define "rescind.targets" -}}
{{- $config := .Values.config }}
{{- $targets := dict }}
{{- range $name, $blocklist := merge (dict "default" ($config.blocklist | default dict)) ($config.blocklists | default dict) }}
  {{- if ne ($blocklist.kind | default "memory") "memory" }}
    {{- $section := eq $name "default" | ternary "blocklist" (printf "blocklists.%s" $name) }}
    {{- $_ := set $targets $name (dict "section" $section "group" (printf "projector.%s" $name) "topics" (list "commands" "holds")) }}
  {{- end }}
{{- end }}
{{- range $name, $action := $config.actions }}
  {{- if hasKey $targets $name }}{{ fail (printf "config.actions.%s: a blocklist has that name too" $name) }}{{ end }}
  {{- $topics := eq (toString $action.kind) "plain_keys" | ternary (list "commands" "holds") (list "outcomes") }}
  {{- $_ := set $targets $name (dict "section" (printf "actions.%s" $name) "group" (printf "action.%s" $name) "topics" $topics) }}
{{- end }}
{{- toJson $targets }}
{{- end }}

{{- define "rescind.port" -}}
{{ get (dict "ingest" 8080 "gate" 8081 "admin" 8082) . }}
{{- end }}
