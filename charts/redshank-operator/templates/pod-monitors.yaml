{{- /* The alerts select by job, which jobLabel makes redshank and redshank-operator whatever the release is called. */ -}}
{{- $monitors := .Values.monitoring.podMonitors }}
{{- if $monitors.enabled }}
{{- $labels := merge (include "redshank-operator.labels" . | fromYaml) $monitors.labels }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "redshank-operator.name" . }}-members
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- toYaml $labels | nindent 4 }}
spec:
  jobLabel: app.kubernetes.io/name
  namespaceSelector:
    {{- with include "redshank-operator.namespaces" . | fromJsonArray }}
    matchNames: {{ toJson . }}
    {{- else }}
    any: true
    {{- end }}
  selector:
    matchLabels:
      app.kubernetes.io/name: redshank
    matchExpressions:
      - {key: app.kubernetes.io/component, operator: In, values: [server, sentinel]}
  podMetricsEndpoints:
    - port: metrics
      {{- with $monitors.interval }}
      interval: {{ . }}
      {{- end }}
      # Every PodMonitor gives namespace and pod. The role is left out, as each failover would start new series.
      relabelings:
        - {action: replace, sourceLabels: [__meta_kubernetes_pod_label_app_kubernetes_io_instance], targetLabel: redshank}
        - {action: replace, sourceLabels: [__meta_kubernetes_pod_label_app_kubernetes_io_component], targetLabel: component}
        - {action: replace, sourceLabels: [__meta_kubernetes_pod_label_redshank_io_shard], targetLabel: shard}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "redshank-operator.name" . }}-archivers
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- toYaml $labels | nindent 4 }}
spec:
  namespaceSelector:
    {{- with include "redshank-operator.namespaces" . | fromJsonArray }}
    matchNames: {{ toJson . }}
    {{- else }}
    any: true
    {{- end }}
  selector:
    matchLabels:
      app.kubernetes.io/name: redshank-job
      app.kubernetes.io/component: archive
  podMetricsEndpoints:
    - port: metrics
      {{- with $monitors.interval }}
      interval: {{ . }}
      {{- end }}
      relabelings:
        - {action: replace, replacement: redshank-archiver, targetLabel: job}
        - {action: replace, sourceLabels: [__meta_kubernetes_pod_label_redshank_io_job_for], targetLabel: redshank}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "redshank-operator.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- toYaml $labels | nindent 4 }}
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels: {{- include "redshank-operator.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - port: metrics
      {{- with $monitors.interval }}
      interval: {{ . }}
      {{- end }}
      # A series about a deployment keeps that deployment's namespace.
      honorLabels: true
{{- end }}
