{{- /* A template, because Helm never upgrades a chart's crds/ folder. Deleting the CRD would delete every Redshank. */ -}}
{{- if include "redshank-operator.managesCrd" . }}
{{- $crd := .Files.Get "files/redshanks.redshank.io.yaml" | fromYaml }}
{{- $_ := set $crd.metadata "annotations" (dict "helm.sh/resource-policy" "keep") }}
{{ toYaml $crd }}
{{- end }}
