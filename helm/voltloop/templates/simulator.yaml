{{- with .Values.simulator }}
{{- if .enabled }}
{{- /* Recreate: two plants at once would publish two stories about one feeder. */}}
{{- $args := list "demo" .example "--plant-only" }}
{{- include "voltloop.workload" (dict "root" $ "component" "simulator" "args" $args "own" . "strategy" "Recreate") }}
{{- end }}
{{- end }}
