{{- /* A template, because Helm never upgrades a chart's crds/ folder. Deleting a CRD would delete all its resources. */ -}}
{{- if include "redshank-operator.managesCrd" . }}
{{- range $path, $_ := .Files.Glob "files/*.redshank.io.yaml" }}
{{- $crd := $.Files.Get $path | fromYaml }}
{{- $_ := set $crd.metadata "annotations" (dict "helm.sh/resource-policy" "keep") }}
---
{{ toYaml $crd }}
{{- end }}
{{- end }}
