apiVersion: redshank.io/v1alpha1
kind: Redshank
metadata: {{- include "redshank.metadata" . | nindent 2 }}
spec: {{- toYaml .Values.spec | nindent 2 }}
