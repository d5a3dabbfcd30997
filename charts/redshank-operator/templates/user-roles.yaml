{{- /* Extends the built-in view, edit and admin roles to Redshank resources. */ -}}
{{- if and .Values.rbac.create (not (include "redshank-operator.namespaces" . | fromJsonArray)) }}
{{- range $role, $verbs := dict "view" "get, list, watch" "edit" "create, update, patch, delete, deletecollection" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: "{{ include "redshank-operator.globalName" $ }}:{{ $role }}"
  labels: {{- include "redshank-operator.labels" $ | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
rules:
  - {apiGroups: [redshank.io], resources: [redshanks, redshanks/scale, redshankbackups, redshankbackupschedules, redshankrestores], verbs: [{{ $verbs }}]}
{{- end }}
{{- end }}
