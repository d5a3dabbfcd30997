# Three shards, each a primary and a replica. `kubectl scale redshank/catalog --replicas=5` makes it five.
apiVersion: redshank.io/v1alpha1
kind: Redshank
metadata:
  name: catalog
spec:
  topology: Cluster
  shards: 3
  replicas: 1
  storage: {size: 1Gi}
  resources:
    requests: {cpu: 100m, memory: 512Mi}
    limits: {cpu: 2, memory: 512Mi}
