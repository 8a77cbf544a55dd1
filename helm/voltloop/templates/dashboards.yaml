{{- with .Values.monitoring.dashboards }}
{{- if .enabled -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "voltloop.name" $ }}-dashboards
  labels: {{- merge (dict) .labels (include "voltloop.labels" $ | fromYaml) | toYaml | nindent 4 }}
data:
  {{- /* The sidecar puts every chart's files in one folder, so the names must be our own. */}}
  {{- range $path, $_ := $.Files.Glob "dashboards/*.json" }}
  voltloop-{{ base $path }}: | {{- $.Files.Get $path | trim | nindent 4 }}
  {{- end }}
{{- end }}
{{- end }}
