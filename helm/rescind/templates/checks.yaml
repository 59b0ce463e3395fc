{{- /* Values that would be passed over in silence. Without its `authorization`, a transmitter would need none. */}}
{{- $onKafka := include "rescind.onKafka" . | eq "true" }}
{{- $blocks := pick .Values "standalone" "ingest" "processor" "projector" "gate" "toolbox" "topics" }}
{{- range $name, $block := .Values.projector.targets }}
  {{- $_ := set $blocks (printf "projector.targets.%s" $name) $block }}
{{- end }}
{{- range $name, $block := $blocks }}
  {{- if and (or $block.config $block.secrets) (eq $name "standalone" | eq $onKafka) }}
    {{- fail (printf "%s: its config and secrets do not apply with this config.journal.kind" $name) }}
  {{- end }}
  {{- range $key, $_ := $block.secrets }}
    {{- if and (hasPrefix "transmitters." $key) (not (has $name (list "ingest" "standalone"))) }}
      {{- fail (printf "%s is ingest's, but is given to %s; move it to `secrets`" $key $name) }}
    {{- end }}
  {{- end }}
{{- end }}

{{- /* Workloads, topics and autoscalers are made from `config` alone, and must agree with every pod. */}}
{{- range $name, $block := set $blocks "defaults" .Values.defaults }}
  {{- $config := $block.config | default dict }}
  {{- $shaping := list }}
  {{- range $section, $keys := dict "journal" (list "kind" "prefix" "partitions") "blocklist" (list "kind") }}
    {{- range $keys }}
      {{- if hasKey (get $config $section | default dict) . }}{{ $shaping = append $shaping (printf "%s.%s" $section .) }}{{ end }}
    {{- end }}
  {{- end }}
  {{- range $section := list "blocklists" "actions" }}
    {{- range $target, $settings := get $config $section | default dict }}
      {{- if hasKey ($settings | default dict) "kind" }}{{ $shaping = append $shaping (printf "%s.%s.kind" $section $target) }}{{ end }}
    {{- end }}
  {{- end }}
  {{- with $shaping }}{{ fail (printf "%s.config.%s: concerns the whole release; move it to `config`" $name (first .)) }}{{ end }}
{{- end }}
