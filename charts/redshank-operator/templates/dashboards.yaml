{{- $dashboards := .Values.monitoring.dashboards }}
{{- if $dashboards.enabled }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "redshank-operator.name" . }}-dashboards
  namespace: {{ $dashboards.namespace | default .Release.Namespace | quote }}
  labels: {{- merge (include "redshank-operator.labels" . | fromYaml) $dashboards.labels | toYaml | nindent 4 }}
  {{- with $dashboards.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
data: {{- (.Files.Glob "monitoring/*.json").AsConfig | nindent 2 }}
{{- end }}
