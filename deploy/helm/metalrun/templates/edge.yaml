{{- if .Values.edge.enabled }}
{{- $part := list . "edge" }}
apiVersion: apps/v1
kind: DaemonSet
metadata: {{ include "metalrun.metadata" $part }}
spec:
  selector: {matchLabels: {{ include "metalrun.labels" $part }}}
  template:
    metadata:
      labels: {{ include "metalrun.labels" $part }}
      annotations: {checksum/config: {{ include (print .Template.BasePath "/config.yaml") . | sha256sum | quote }}}
    spec:
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      automountServiceAccountToken: false
      enableServiceLinks: false
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      nodeSelector: {{ toJson .Values.edge.nodeSelector }}
      containers:
      - name: bootedge
        image: {{ .Values.image | quote }}
        command: [metalrun-bootedge, --config=/config/bootedge.yaml]
        env:
        - {name: METALRUN_EDGE_ID, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
        ports: [{name: boot, containerPort: 7402}]
        {{- include "metalrun.probes" (list "boot" "HTTP") | nindent 8 }}
        resources: {{ toJson .Values.edge.resources }}
        # Kubernetes gives added capabilities to root alone, and DHCP and TFTP need them.
        securityContext: {runAsUser: 0, allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL], add: [NET_BIND_SERVICE, NET_RAW]}}
        volumeMounts:
        - {name: config, mountPath: /config}
        - {name: secrets, mountPath: /secrets}
        - {name: data, mountPath: /var/lib/metalrun}
        {{- if .Values.apiserver.tlsSecret }}
        - {name: tls, mountPath: /tls}
        {{- end }}
      volumes:
      - {name: config, configMap: {name: {{ include "metalrun.name" (list . "config") }}, items: [{key: bootedge.yaml, path: bootedge.yaml}]}}
      - {name: secrets, secret: {secretName: {{ .Values.secret | quote }}, items: [{key: edge-token, path: edge-token}]}}
      - {name: data, hostPath: {path: /var/lib/{{ include "metalrun.name" $part }}, type: DirectoryOrCreate}}
      {{- with .Values.apiserver.tlsSecret }}
      - {name: tls, secret: {secretName: {{ quote . }}, items: [{key: ca.crt, path: ca.crt}]}}
      {{- end }}
{{- end }}
