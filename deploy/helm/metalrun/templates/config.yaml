{{- $db := .Values.database }}
{{- $direct := printf "postgres://%s@%s:%v/%s?sslmode=%s" (urlquery $db.user) $db.host $db.port $db.name $db.sslmode }}
{{- $config := dict "database_url" $direct "api_addr" ":7400" "ops_addr" ":7401" }}
{{- $config = merge $config (dict "secret_key_file" "/secrets/secret-key" "token_file" "/secrets/token" "edge_token_file" "/secrets/edge-token") }}
{{- $api := include "metalrun.name" (list . "apiserver") }}
{{- $edge := dict "api_url" (printf "http://%s:7400" $api) "token_file" "/secrets/edge-token" "data_dir" "/var/lib/metalrun" "files_dir" "/usr/local/share/metalrun/boot" }}
{{- $edge = set $edge "image_cache_bytes" (mul .Values.edge.imageCacheGiB 1073741824) }}
{{- if .Values.apiserver.tlsSecret }}
{{- $config = merge $config (dict "tls_cert_file" "/tls/tls.crt" "tls_key_file" "/tls/tls.key") }}
{{- $edge = mergeOverwrite $edge (dict "api_url" (printf "https://%s:7400" $api) "api_ca_file" "/tls/ca.crt") }}
{{- else }}
{{- $config = set $config "allow_plaintext" true }}
{{- end }}
{{- if .Values.pgbouncer.enabled }}
{{- $pooled := printf "postgres://%s@%s:6432/%s" (urlquery $db.user) (include "metalrun.name" (list . "pgbouncer")) $db.name }}
{{- $config = mergeOverwrite $config (dict "database_url" $pooled "database_direct_url" $direct) }}
{{- end }}
{{- if .Values.nats.enabled }}
{{- $config = set $config "nats" (dict "url" (printf "nats://%s:4222" (include "metalrun.name" (list . "nats")))) }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata: {{ include "metalrun.metadata" (list . "config") }}
data:
  metalrun.yaml: |
    {{- mergeOverwrite $config .Values.config | toYaml | nindent 4 }}
  bootedge.yaml: |
    {{- mergeOverwrite $edge .Values.edge.config | toYaml | nindent 4 }}
