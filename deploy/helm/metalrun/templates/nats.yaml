{{- if .Values.nats.enabled }}
{{- $part := list . "nats" }}
apiVersion: apps/v1
kind: StatefulSet
metadata: {{ include "metalrun.metadata" $part }}
spec:
  serviceName: {{ include "metalrun.name" $part }}
  selector: {matchLabels: {{ include "metalrun.labels" $part }}}
  template:
    metadata: {labels: {{ include "metalrun.labels" $part }}}
    spec:
      containers:
      - name: nats
        image: {{ .Values.nats.image | quote }}
        args: [--jetstream, --store_dir=/data, --http_port=8222]
        readinessProbe: {httpGet: {path: /healthz, port: 8222}}
        volumeMounts: [{name: data, mountPath: /data}]
  volumeClaimTemplates:
  - metadata: {name: data}
    spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: {{ .Values.nats.storage }}}}}
---
apiVersion: v1
kind: Service
metadata: {{ include "metalrun.metadata" $part }}
spec: {selector: {{ include "metalrun.labels" $part }}, ports: [{name: nats, port: 4222}]}
{{- end }}
