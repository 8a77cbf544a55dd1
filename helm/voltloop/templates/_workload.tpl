{{/* A Deployment and its Service. Takes `root`, `component`, `args`, `own` and `strategy`. */}}
{{- define "voltloop.workload" -}}
{{- $name := printf "%s-%s" (include "voltloop.name" .root) .component -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  labels:
    {{- include "voltloop.labels" .root | nindent 4 }}
    app.kubernetes.io/component: {{ .component }}
spec:
  replicas: {{ dig "replicas" 1 .own }}
  strategy:
    type: {{ .strategy }}
  selector:
    matchLabels:
      {{- include "voltloop.selector" .root | nindent 6 }}
      app.kubernetes.io/component: {{ .component }}
  template: {{- include "voltloop.pod" (set . "serves" true) | nindent 4 }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels:
    {{- include "voltloop.labels" .root | nindent 4 }}
    app.kubernetes.io/component: {{ .component }}
spec:
  selector:
    {{- include "voltloop.selector" .root | nindent 4 }}
    app.kubernetes.io/component: {{ .component }}
  ports:
    - {name: http, port: 8080, targetPort: http}
{{- end }}
