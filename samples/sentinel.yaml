# A primary, two replicas and three sentinels, which outlast the loss of a pod or a node.
apiVersion: redshank.io/v1alpha1
kind: Redshank
metadata:
  name: orders
spec:
  topology: Sentinel
  replicas: 2
  storage: {size: 1Gi}
  resources:
    requests: {cpu: 100m, memory: 512Mi}
    limits: {cpu: 2, memory: 512Mi}
