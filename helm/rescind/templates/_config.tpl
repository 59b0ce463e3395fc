{{/* (root, workload): its rescind.toml. It has only the servers that it opens, and names only its own secrets. */}}
{{- define "rescind.toml" -}}
{{- $root := first . }}
{{- $workload := last . }}
{{- $config := mergeOverwrite (deepCopy $root.Values.config) (deepCopy $workload.values.config) }}
{{- include "rescind.tidy" (list $config "config") }}

{{- if not $config.issuers }}
  {{- if include "rescind.onKafka" $root }}{{ fail "config.issuers: name at least one" }}{{ end }}
  {{- $_ := set $config "issuers" ($root.Files.Get "files/placeholder-issuer.yaml" | fromYaml) }}
{{- end }}
{{- range $listener := list "ingest" "gate" "admin" }}
  {{- if dig $listener "listen" "" $config }}
    {{- fail (printf "config.%s.listen: is the chart's to set; see listenAddress" $listener) }}
  {{- end }}
  {{- if has $listener $workload.listeners }}
    {{- $address := printf "%s:%s" $root.Values.listenAddress (include "rescind.port" $listener) }}
    {{- $_ := merge $config (dict $listener (dict "listen" $address)) }}
  {{- end }}
{{- end }}
{{- if dig "admin" "tls" "require_client_certificate" false $config }}
  {{- fail "config.admin.tls.require_client_certificate: the kubelet's probes have no certificate" }}
{{- end }}
{{- if not (include "rescind.onKafka" $root) }}
  {{- if dig "journal" "path" "" $config }}{{ fail "config.journal.path: is the chart's to set, on its volume" }}{{ end }}
  {{- $_ := merge $config (dict "journal" (dict "path" "/var/lib/rescind/journal")) }}
{{- end }}

{{- range $key, $_ := include "rescind.secrets" . | fromJson }}
  {{- $path := splitList "." $key }}
  {{- if hasPrefix "journal.properties." $key }}{{ $path = append (slice $path 0 2) (slice $path 2 | join ".") }}{{ end }}
  {{- $setting := dict (printf "%s_file" (last $path)) (printf "/etc/rescind/secrets/%s" $key) }}
  {{- range initial $path | reverse }}{{ $setting = dict . $setting }}{{ end }}
  {{- $_ := merge $config $setting }}
{{- end }}

{{- if not (has "everything" $workload.uses) }}
  {{- range list "journal" "blocklist" "ingest" "gate" }}
    {{- if not (has . $workload.uses) }}{{ $_ := unset $config . }}{{ end }}
  {{- end }}
  {{- /* The processor tells a rise in assurance from a fall by the gate's levels, wherever those are set. */}}
  {{- $gateConfig := mergeOverwrite (deepCopy $root.Values.config) (deepCopy ($root.Values.gate.config | default dict)) }}
  {{- with dig "gate" "assurance_levels" list $gateConfig }}
    {{- $_ := merge $config (dict "gate" (dict "assurance_levels" .)) }}
  {{- end }}
  {{- if not (has "ingest" $workload.uses) }}{{ $_ := unset $config "streams" }}{{ end }}
  {{- range $section := list "blocklists" "actions" }}
    {{- range $name, $target := get $config $section | default dict }}
      {{- $key := printf "%s.%s" $section $name }}
      {{- /* Ingest publishes the keys with which an `ssf` action signs. */}}
      {{- if and (has "ingest" $workload.uses) (eq (toString $target.kind) "ssf") }}
        {{- if not (or $target.public_keys $target.public_keys_file) }}
          {{- fail (printf "config.%s.public_keys: is required, since ingest is not given the private key" $key) }}
        {{- end }}
      {{- else if not (has $key $workload.uses) }}
        {{- $_ := unset (get $config $section) $name }}
      {{- end }}
    {{- end }}
  {{- end }}
{{- end }}
{{- toToml $config }}
{{- end }}

{{/* (map, its key): drops nulls, makes integers of Helm's floats, and refuses a secret in the clear. In place. */}}
{{- define "rescind.tidy" -}}
{{- $map := first . }}
{{- range $name, $value := $map }}
  {{- $key := printf "%s.%s" (last $) $name }}
  {{- if kindIs "invalid" $value }}
    {{- $_ := unset $map $name }}
  {{- else if kindIs "map" $value }}
    {{- include "rescind.tidy" (list $value $key) }}
  {{- else if kindIs "slice" $value }}
    {{- $items := list }}
    {{- range $value }}
      {{- $holder := dict "item" . }}
      {{- include "rescind.tidy" (list $holder $key) }}
      {{- $items = concat $items (values $holder) }}
    {{- end }}
    {{- $_ := set $map $name $items }}
  {{- else if and (regexMatch `(?i)[._](authorization|secret|password|private_key|tls\.key)$` $key) (not (contains "claims." $key)) }}
    {{- fail (printf "%s: would be in a ConfigMap; name a Secret for it under `secrets`" $key) }}
  {{- else if and (kindIs "string" $value) (regexMatch `^[a-z+]+://[^/@]*:[^/@]+@` (toString $value)) }}
    {{- fail (printf "%s: has a password, and would be in a ConfigMap; name a Secret for it under `secrets`" $key) }}
  {{- else if and (kindIs "float64" $value) (eq (floor $value) $value) }}
    {{- $_ := set $map $name (int64 $value) }}
  {{- end }}
{{- end }}
{{- end }}
