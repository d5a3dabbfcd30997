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

# The one namespace to serve, with a Role. Empty serves all, with a ClusterRole.
watchNamespace: ""

# One replica leads, and the others stand by.
replicaCount: 1

# error, warn, info or debug
logLevel: info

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
