{{- with .Values.topics }}
{{- if .enabled }}
{{- $args := list "topics" "--partitions" (toString .partitions) }}
{{- if .replication }}
{{- $args = concat $args (list "--replication" (toString .replication)) }}
{{- end -}}
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ include "voltloop.name" $ }}-topics
  labels:
    {{- include "voltloop.labels" $ | nindent 4 }}
    app.kubernetes.io/component: topics
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: 3
  template: {{- include "voltloop.pod" (dict "root" $ "component" "topics" "args" $args "own" . "serves" false) | nindent 4 }}
{{- end }}
{{- end }}
