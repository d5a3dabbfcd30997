{{- define "redshank-operator.name" -}}
{{- $name := ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) (contains .Chart.Name .Release.Name) -}}
{{- $name | trunc 55 | trimSuffix "-" -}}
{{- end }}

{{/* For objects outside the release's namespace, where releases of the same name could meet. */}}
{{- define "redshank-operator.globalName" -}}
{{ include "redshank-operator.name" . }}:{{ .Release.Namespace }}
{{- end }}

{{- define "redshank-operator.serviceAccount" -}}
{{ .Values.serviceAccount.name | default (include "redshank-operator.name" .) }}
{{- end }}

{{/* The namespaces to serve, as a JSON list. It is empty for all. */}}
{{- define "redshank-operator.namespaces" -}}
{{ append (.Values.watchNamespaces | default list) .Values.watchNamespace | compact | uniq | sortAlpha | toJson }}
{{- end }}

{{- define "redshank-operator.selector" -}}
app.kubernetes.io/name: redshank-operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "redshank-operator.labels" -}}
{{ include "redshank-operator.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "redshank-operator.subjects" -}}
subjects:
  - kind: ServiceAccount
    name: {{ include "redshank-operator.serviceAccount" . | quote }}
    namespace: {{ .Release.Namespace | quote }}
{{- end }}

{{/* Not empty if this release is the one that installs and upgrades the CRD. */}}
{{- define "redshank-operator.managesCrd" -}}
{{- if .Values.crds.install -}}
{{- $live := lookup "apiextensions.k8s.io/v1" "CustomResourceDefinition" "" "redshanks.redshank.io" -}}
{{- $name := dig "metadata" "annotations" "meta.helm.sh/release-name" "" $live -}}
{{- $namespace := dig "metadata" "annotations" "meta.helm.sh/release-namespace" "" $live -}}
{{- if or (not $live) (and (eq $name .Release.Name) (eq $namespace .Release.Namespace)) }}yes{{ end -}}
{{- end -}}
{{- end }}
