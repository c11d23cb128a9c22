{{- if .Values.pgbouncer.enabled }}
{{- $part := list . "pgbouncer" }}
apiVersion: apps/v1
kind: Deployment
metadata: {{ include "metalrun.metadata" $part }}
spec:
  replicas: {{ .Values.pgbouncer.replicas }}
  selector: {matchLabels: {{ include "metalrun.labels" $part }}}
  template:
    metadata: {labels: {{ include "metalrun.labels" $part }}}
    spec:
      containers:
      - name: pgbouncer
        image: {{ .Values.pgbouncer.image | quote }}
        env:
        - {name: DB_HOST, value: {{ .Values.database.host | quote }}}
        - {name: DB_PORT, value: {{ .Values.database.port | quote }}}
        - {name: DB_USER, value: {{ .Values.database.user | quote }}}
        - {name: DB_PASSWORD, valueFrom: {secretKeyRef: {name: {{ .Values.secret | quote }}, key: database-password}}}
        - {name: SERVER_TLS_SSLMODE, value: {{ .Values.database.sslmode | quote }}}
        - {name: AUTH_TYPE, value: scram-sha-256}
        - {name: POOL_MODE, value: transaction}
        - {name: LISTEN_PORT, value: "6432"}
        - {name: MAX_CLIENT_CONN, value: "1000"}
        - {name: DEFAULT_POOL_SIZE, value: {{ .Values.pgbouncer.poolSize | quote }}}
        readinessProbe: {tcpSocket: {port: 6432}}
---
apiVersion: v1
kind: Service
metadata: {{ include "metalrun.metadata" $part }}
spec: {selector: {{ include "metalrun.labels" $part }}, ports: [{name: postgres, port: 6432}]}
{{- end }}
