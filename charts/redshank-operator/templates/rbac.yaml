{{- if .Values.rbac.create }}
{{- $kind := ternary "ClusterRole" "Role" (empty .Values.watchNamespace) }}
{{- $name := include "redshank-operator.globalName" . }}
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  name: {{ $name | quote }}
  {{- with .Values.watchNamespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "redshank-operator.labels" . | nindent 4 }}
rules:
  - {apiGroups: [redshank.io], resources: [redshanks, redshankbackupschedules], verbs: [get, list, watch]}
  # Schedules make backups and ask for their purge, after which they are deleted.
  - {apiGroups: [redshank.io], resources: [redshankbackups], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [redshank.io], resources: [redshanks/status, redshankbackups/status, redshankbackupschedules/status], verbs: [patch]}
  - {apiGroups: [batch], resources: [jobs], verbs: [get, list, create, delete]}
  - {apiGroups: [networking.k8s.io], resources: [networkpolicies], verbs: [get, create, patch, delete]}
  - {apiGroups: [""], resources: [configmaps], verbs: [get, list, watch, create, patch]}
  # It deletes those of a shard that it has emptied, and the Services of pods that are scaled away.
  - {apiGroups: [""], resources: [services], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [apps], resources: [statefulsets], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: [get, list, watch, create, patch, delete]}
  # It creates pods to try a change, labels them with their roles, and deletes them to restart them.
  - {apiGroups: [""], resources: [pods], verbs: [get, list, watch, create, patch, delete]}
  # It looks whether a member that is away has a volume, and grows volumes. It cannot delete one.
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [get, list, patch]}
  # It can neither list Secrets nor delete one.
  - {apiGroups: [""], resources: [secrets], verbs: [get, create, patch]}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: {{ $name | quote }}
  {{- with .Values.watchNamespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "redshank-operator.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $name | quote }}}
{{ include "redshank-operator.subjects" . }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ include "redshank-operator.name" . }}-election
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "redshank-operator.labels" . | nindent 4 }}
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [{{ include "redshank-operator.name" . }}]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ include "redshank-operator.name" . }}-election
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "redshank-operator.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ include "redshank-operator.name" . }}-election}
{{ include "redshank-operator.subjects" . }}
{{- end }}
