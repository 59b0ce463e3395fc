{{/* (root, workload): its pod's template. */}}
{{- define "rescind.pod" -}}
{{- $root := first . }}
{{- $workload := last . }}
{{- $values := $workload.values }}
{{- $name := printf "%s-%s" (include "rescind.fullname" $root) $workload.component }}
{{- $toml := include "rescind.toml" . }}
{{- $secrets := include "rescind.secrets" . | fromJson }}
{{- $image := $root.Values.image -}}
metadata:
  labels: {{- include "rescind.labels" (list $root $workload.component $values.podLabels) | nindent 4 }}
  annotations: {{- merge (dict "checksum/config" (sha256sum $toml)) $values.podAnnotations | toYaml | nindent 4 }}
spec:
  automountServiceAccountToken: false
  enableServiceLinks: false
  restartPolicy: {{ if $workload.isHook }}Never{{ else }}Always{{ end }}
  terminationGracePeriodSeconds: {{ int $values.terminationGracePeriodSeconds }}
  securityContext: {{- toYaml $values.podSecurityContext | nindent 4 }}
  {{- with $root.Values.imagePullSecrets }}
  imagePullSecrets: {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- range $key := list "serviceAccountName" "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
  {{- with get $values $key }}
  {{ $key }}: {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- end }}
  topologySpreadConstraints:
    {{- with $values.topologySpreadConstraints }}
    {{- toYaml . | nindent 4 }}
    {{- else }}
    {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
    - topologyKey: {{ . }}
      maxSkew: 1
      whenUnsatisfiable: ScheduleAnyway
      labelSelector:
        matchLabels: {{- include "rescind.selector" (list $root $workload.component) | nindent 10 }}
    {{- end }}
    {{- end }}
  containers:
    - name: rescind
      image: "{{ $image.repository }}{{ with $image.digest }}@{{ . }}{{ else }}:{{ $image.tag | default $root.Chart.AppVersion }}{{ end }}"
      imagePullPolicy: {{ $image.pullPolicy }}
      {{- with $workload.command }}
      command: {{ toJson . }}
      {{- else }}
      args: {{ toJson $workload.args }}
      {{- end }}
      env:
        - {name: RESCIND_CONFIG, value: /etc/rescind/config/rescind.toml}
        {{- if eq $workload.component "toolbox" }}
        {{- $service := include "rescind.fullname" $root }}
        {{- /* The Services below are inside the cluster, and without TLS unless their listeners have it. */}}
        - {name: RESCIND_TRUST__ALLOW_HTTP, value: "true"}
        - name: RESCIND_URL
          value: {{ include "rescind.scheme" (list $toml "ingest") }}://{{ $service }}-ingest:{{ int $root.Values.ingest.service.port }}
        - name: RESCIND_ADMIN_URL
          value: {{ include "rescind.scheme" (list $toml "admin") }}://{{ $service }}-gate-admin:{{ include "rescind.port" "admin" }}
        - name: RESCIND_PROCESS_URL
          value: {{ include "rescind.scheme" (list $toml "admin") }}://{{ $service }}-admin:{{ include "rescind.port" "admin" }}
        {{- end }}
        {{- with $values.extraEnv }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      {{- if $workload.listeners }}
      ports:
        {{- range $workload.listeners }}
        - {name: {{ . }}, containerPort: {{ include "rescind.port" . }}}
        {{- end }}
      {{- $scheme := include "rescind.scheme" (list $toml "admin") | upper }}
      {{- range $probe, $path := dict "readinessProbe" "/readyz" "livenessProbe" "/healthz" }}
      {{ $probe }}: {{- merge (dict "httpGet" (dict "path" $path "port" "admin" "scheme" $scheme)) (get $values $probe | default dict) | toYaml | nindent 8 }}
      {{- end }}
      {{- end }}
      {{- if without $workload.listeners "admin" }}
      lifecycle:
        # Requests still come for a moment after a pod is taken out of its Service.
        preStop: {sleep: {seconds: 5}}
      {{- end }}
      resources: {{- toYaml $values.resources | nindent 8 }}
      securityContext: {{- toYaml $values.securityContext | nindent 8 }}
      volumeMounts:
        - {name: config, mountPath: /etc/rescind/config, readOnly: true}
        {{- if $secrets }}
        - {name: secrets, mountPath: /etc/rescind/secrets, readOnly: true}
        {{- end }}
        {{- if $values.persistence }}
        - {name: journal, mountPath: /var/lib/rescind}
        {{- end }}
        {{- if has "everything" $workload.uses }}
        - {name: scratch, mountPath: /tmp}
        {{- end }}
        {{- with $values.extraVolumeMounts }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
  volumes:
    - name: config
      configMap: {name: {{ $name }}}
    {{- if $secrets }}
    # None is optional: without its `authorization`, a transmitter would need none.
    - name: secrets
      projected:
        defaultMode: 288 # 0440
        sources:
          {{- range $key, $secret := $secrets }}
          - secret:
              name: {{ quote $secret.name }}
              items: [{key: {{ quote $secret.key }}, path: {{ quote $key }}}]
          {{- end }}
    {{- end }}
    {{- with $values.persistence }}
    - name: journal
      persistentVolumeClaim: {claimName: {{ .existingClaim | default $name | quote }}}
    {{- end }}
    {{- if has "everything" $workload.uses }}
    - name: scratch
      emptyDir: {}
    {{- end }}
    {{- with $values.extraVolumes }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end }}

{{/* (rescind.toml, listener) */}}
{{- define "rescind.scheme" -}}
{{ hasKey (dig (last .) dict (first . | fromToml)) "tls" | ternary "https" "http" }}
{{- end }}
