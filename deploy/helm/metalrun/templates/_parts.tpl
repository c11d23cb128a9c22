{{/* These take a list of the root context and the name of a part. */}}

{{- define "metalrun.name" -}}
{{ (first .).Release.Name | trunc 40 | trimSuffix "-" }}-{{ last . }}
{{- end }}

{{- define "metalrun.labels" -}}
{app.kubernetes.io/name: metalrun, app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}, app.kubernetes.io/component: {{ last . }}}
{{- end }}

{{- define "metalrun.metadata" -}}
{name: {{ include "metalrun.name" . }}, labels: {{ include "metalrun.labels" . }}}
{{- end }}

{{/* This takes a port's name and a scheme. */}}
{{- define "metalrun.probes" -}}
startupProbe: {httpGet: {path: /health, port: {{ first . }}, scheme: {{ last . }}}, periodSeconds: 2, failureThreshold: 300}
livenessProbe: {httpGet: {path: /health, port: {{ first . }}, scheme: {{ last . }}}, timeoutSeconds: 5}
readinessProbe: {httpGet: {path: /readiness, port: {{ first . }}, scheme: {{ last . }}}, periodSeconds: 5, timeoutSeconds: 5}
{{- end }}
