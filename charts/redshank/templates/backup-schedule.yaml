{{- with .Values.backupSchedule }}
apiVersion: redshank.io/v1alpha1
kind: RedshankBackupSchedule
metadata: {{- include "redshank.metadata" $ | nindent 2 }}
spec:
  redshank: {{ include "redshank.name" $ | quote }}
  {{- toYaml . | nindent 2 }}
{{- end }}
