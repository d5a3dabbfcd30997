{{- if gt (int .Values.replicaCount) 1 }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "redshank-operator.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "redshank-operator.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "redshank-operator.selector" . | nindent 6 }}
{{- end }}
