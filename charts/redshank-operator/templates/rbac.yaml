{{- if .Values.rbac.create }}
{{- $name := include "redshank-operator.globalName" . }}
{{- range $namespace := include "redshank-operator.namespaces" . | fromJsonArray | default (list "") }}
{{- $kind := ternary "ClusterRole" "Role" (empty $namespace) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  name: {{ $name | quote }}
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "redshank-operator.labels" $ | nindent 4 }}
rules:
  - {apiGroups: [redshank.io], resources: [redshanks, redshankbackupschedules], verbs: [get, list, watch]}
  # Schedules make backups and ask for their purge, after which they are deleted.
  - {apiGroups: [redshank.io], resources: [redshankbackups], verbs: [get, list, watch, create, patch, delete]}
  # A restore that has ended gets its status as an annotation too.
  - {apiGroups: [redshank.io], resources: [redshankrestores], verbs: [get, list, watch, patch]}
  - apiGroups: [redshank.io]
    resources: [redshanks/status, redshankbackups/status, redshankbackupschedules/status, redshankrestores/status]
    verbs: [patch]
  # The archivers.
  - {apiGroups: [apps], resources: [deployments], verbs: [get, create, patch, delete]}
  - {apiGroups: [batch], resources: [jobs], verbs: [get, list, create, delete]}
  - {apiGroups: [networking.k8s.io], resources: [networkpolicies], verbs: [get, create, patch, delete]}
  # The admission plugin OwnerReferencesPermissionEnforcement lets only those who may delete an object set its owner.
  - {apiGroups: [""], resources: [configmaps], verbs: [get, list, watch, create, patch, delete]}
  # It deletes those of a shard that it has emptied, and the Services of pods that are scaled away.
  - {apiGroups: [""], resources: [services], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [apps], resources: [statefulsets], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: [get, list, watch, create, patch, delete]}
  # It creates pods to try a change, labels them with their roles, and deletes them to restart them.
  - {apiGroups: [""], resources: [pods], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [""], resources: [pods/resize], verbs: [patch]}
  # It grows claims and sets their owners. It deletes only a claim that never got a volume.
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [get, list, patch, delete]}
  # It cannot list Secrets. It deletes only the connection Secret of a user that has been removed.
  - {apiGroups: [""], resources: [secrets], verbs: [get, create, patch, delete]}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create]}
  {{- if not $namespace }}
  # For each pod's zone, and to name a StorageClass that is missing. With Roles, it does without.
  - {apiGroups: [""], resources: [nodes], verbs: [get]}
  - {apiGroups: [storage.k8s.io], resources: [storageclasses], verbs: [get]}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: {{ $name | quote }}
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "redshank-operator.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $name | quote }}}
{{ include "redshank-operator.subjects" $ }}
{{- end }}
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
