{{- with .Values.monitoring.serviceMonitor }}
{{- if .enabled -}}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "voltloop.name" $ }}
  labels: {{- merge (dict) .labels (include "voltloop.labels" $ | fromYaml) | toYaml | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "voltloop.selector" $ | nindent 6 }}
    matchExpressions:
      - {key: app.kubernetes.io/component, operator: NotIn, values: [simulator]}
  endpoints:
    - port: http
      interval: {{ .interval }}
      # The rules and dashboards expect this job name, and `service` to name a Voltloop service.
      honorLabels: true
      relabelings:
        - {action: replace, targetLabel: job, replacement: voltloop}
        - action: replace
          sourceLabels: [__meta_kubernetes_pod_label_app_kubernetes_io_component]
          targetLabel: service
{{- end }}
{{- end }}
