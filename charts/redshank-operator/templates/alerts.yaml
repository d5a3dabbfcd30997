{{- $alerts := .Values.monitoring.alerts }}
{{- if $alerts.enabled }}
{{- $groups := list }}
{{- $unknown := $alerts.without }}
{{- range $group := (.Files.Get "monitoring/alerts.yaml" | fromYaml).groups }}
  {{- $rules := list }}
  {{- range $rule := $group.rules }}
    {{- $unknown = without $unknown $rule.alert }}
    {{- if not (has $rule.alert $alerts.without) }}
      {{- $_ := set $rule.annotations "runbook_url" (printf "%s#%s" $alerts.runbookUrl (lower $rule.alert)) }}
      {{- $rules = append $rules $rule }}
    {{- end }}
  {{- end }}
  {{- if $rules }}
    {{- $groups = append $groups (set $group "rules" $rules) }}
  {{- end }}
{{- end }}
{{- with $unknown }}
  {{- fail (printf "monitoring.alerts.without: no alert is named %s; docs/monitoring.md lists them" (join " or " .)) }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "redshank-operator.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- merge (include "redshank-operator.labels" . | fromYaml) $alerts.labels | toYaml | nindent 4 }}
spec:
  groups: {{- toYaml $groups | nindent 4 }}
{{- end }}
