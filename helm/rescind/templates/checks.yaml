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
