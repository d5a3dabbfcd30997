# The operator's image. An empty tag is the chart's appVersion.
image:
  repository: localhost/redshank-operator
  tag: ""
  pullPolicy: IfNotPresent

# The image of new Redshank resources that name none. Those that have run keep theirs.
serverImage:
  repository: localhost/redshank
  tag: ""

# For the operator's image. A Redshank has spec.imagePullSecrets for its own.
imagePullSecrets: []

# The namespaces to serve, with a Role in each. Empty serves all, with a ClusterRole.
watchNamespaces: []
# Deprecated: one more namespace for that list.
watchNamespace: ""

# One replica leads. Another keeps the Services on the primaries when the leader's node is lost.
replicaCount: 2

# What follows .svc in the names that clients are given, such as cluster.local. Empty ends them in .svc.
clusterDomain: ""

# true leaves the user and group of every pod to the platform. auto does so where it finds OpenShift.
openshift: auto

# error, warn, info or debug
logLevel: info
# text or json, for the operator and its Jobs. A Redshank has spec.logFormat for its own.
logFormat: text

crds:
  # Install and upgrade the CRD, unless something else already has. It is kept on uninstall.
  install: true

rbac:
  create: true

serviceAccount:
  create: true
  # Empty is the name of the operator's Deployment.
  name: ""
  annotations: {}

resources:
  requests: {cpu: 10m, memory: 32Mi}
  limits: {memory: 256Mi}

podSecurityContext:
  runAsNonRoot: true
  seccompProfile: {type: RuntimeDefault}

podLabels: {}
podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
# Left out, the replicas go to different nodes where there is more than one. A list replaces that rule.
# topologySpreadConstraints: []

# The first two need prometheus-operator's CRDs. Without them, use the files in this chart's monitoring/ folder.
monitoring:
  # Scrape the servers, the sentinels and the operator.
  podMonitors:
    enabled: false
    # What your Prometheus selects PodMonitors by.
    labels: {}
    # Empty is the default of your Prometheus. The alerts need 1m or less.
    interval: ""
  alerts:
    enabled: false
    # What your Prometheus selects PrometheusRules by.
    labels: {}
    # Where your people read the runbook. Each alert adds its anchor.
    runbookUrl: docs/runbook.md
    # The names of alerts to leave out.
    without: []
  # A ConfigMap for Grafana's sidecar.
  dashboards:
    enabled: false
    # Empty is the release's namespace.
    namespace: ""
    labels: {grafana_dashboard: "1"}
    annotations: {}
