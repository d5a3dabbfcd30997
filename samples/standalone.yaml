# One server that keeps its data on a volume.
apiVersion: redshank.io/v1alpha1
kind: Redshank
metadata:
  name: cache
spec:
  topology: Standalone
  storage: {size: 1Gi}
  resources:
    requests: {cpu: 100m, memory: 512Mi}
    limits: {memory: 512Mi}
