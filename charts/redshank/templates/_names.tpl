{{/* Never cut short: two releases could then meet in one name, and so in one set of volumes. */}}
{{- define "redshank.name" -}}
{{- $name := .Values.nameOverride | default .Release.Name -}}
{{- if not (regexMatch "^[a-z]([-a-z0-9]{0,38}[a-z0-9])?$" $name) -}}
{{- fail (printf "%s cannot name a Redshank: set nameOverride to a letter and up to 39 letters, digits and hyphens" $name) -}}
{{- end -}}
{{- $name -}}
{{- end }}

{{- define "redshank.metadata" -}}
name: {{ include "redshank.name" . | quote }}
namespace: {{ .Release.Namespace | quote }}
labels:
  app.kubernetes.io/name: redshank
  app.kubernetes.io/instance: {{ include "redshank.name" . | quote }}
  app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}
