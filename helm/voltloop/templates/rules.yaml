{{- with .Values.monitoring.rules }}
{{- if .enabled -}}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "voltloop.name" $ }}
  labels: {{- merge (dict) .labels (include "voltloop.labels" $ | fromYaml) | toYaml | nindent 4 }}
spec: {{- $.Files.Get "rules/alerts.yaml" | trim | nindent 2 }}
{{- end }}
{{- end }}
