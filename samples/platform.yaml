# For a cluster with rules: labels on every object, a Service with a node port, a pod template for Jobs, and JSON logs.
apiVersion: redshank.io/v1alpha1
kind: Redshank
metadata:
  name: shop
spec:
  topology: Standalone
  storage: {size: 1Gi}
  resources:
    requests: {cpu: 100m, memory: 512Mi}
    limits: {cpu: 2, memory: 512Mi}
  inheritedMetadata:
    labels: {team: shop}
    annotations: {example.com/cost-center: "4711"}
  service:
    type: NodePort
    annotations: {example.com/audience: internal}
  jobPodTemplate:
    metadata:
      labels: {workload: batch}
    spec:
      containers:
        - name: job
          resources:
            requests: {cpu: 100m}
  logFormat: Json
