{{- range $name := list "apiserver" "executor" }}
{{- $part := list $ $name }}
{{- $values := get $.Values $name }}
---
apiVersion: apps/v1
kind: Deployment
metadata: {{ include "metalrun.metadata" $part }}
spec:
  replicas: {{ $values.replicas }}
  selector: {matchLabels: {{ include "metalrun.labels" $part }}}
  template:
    metadata:
      labels: {{ include "metalrun.labels" $part }}
      annotations: {checksum/config: {{ include (print $.Template.BasePath "/config.yaml") $ | sha256sum | quote }}}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      imagePullSecrets: {{ toJson $.Values.imagePullSecrets }}
      securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
      topologySpreadConstraints:
      - {maxSkew: 1, topologyKey: kubernetes.io/hostname, whenUnsatisfiable: ScheduleAnyway, labelSelector: {matchLabels: {{ include "metalrun.labels" $part }}}}
      containers:
      - name: {{ $name }}
        image: {{ $.Values.image | quote }}
        command: [metalrun-{{ $name }}, --config=/config/metalrun.yaml]
        env:
        - {name: PGPASSWORD, valueFrom: {secretKeyRef: {name: {{ $.Values.secret | quote }}, key: database-password}}}
        ports: [{name: http, containerPort: {{ eq $name "apiserver" | ternary 7400 7401 }}}]
        {{- include "metalrun.probes" (list "http" (empty $values.tlsSecret | ternary "HTTP" "HTTPS")) | nindent 8 }}
        resources: {{ toJson $values.resources }}
        securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
        volumeMounts:
        - {name: config, mountPath: /config}
        - {name: secrets, mountPath: /secrets}
        {{- if $values.tlsSecret }}
        - {name: tls, mountPath: /tls}
        {{- end }}
      volumes:
      - {name: config, configMap: {name: {{ include "metalrun.name" (list $ "config") }}}}
      - {name: secrets, secret: {secretName: {{ $.Values.secret | quote }}}}
      {{- with $values.tlsSecret }}
      - {name: tls, secret: {secretName: {{ quote . }}}}
      {{- end }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{ include "metalrun.metadata" $part }}
spec: {maxUnavailable: 1, selector: {matchLabels: {{ include "metalrun.labels" $part }}}}
{{- end }}
---
apiVersion: v1
kind: Service
metadata: {{ include "metalrun.metadata" (list . "apiserver") }}
spec:
  type: {{ .Values.apiserver.serviceType }}
  selector: {{ include "metalrun.labels" (list . "apiserver") }}
  ports: [{name: api, port: 7400, targetPort: http}]
