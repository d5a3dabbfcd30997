# As sentinel.yaml, but no failover loses a write that was acknowledged. With these settings, nor does a power cut that
# takes all three servers.
apiVersion: redshank.io/v1alpha1
kind: Redshank
metadata:
  name: ledger
spec:
  topology: Sentinel
  replicas: 2
  durability: Quorum
  storage: {size: 1Gi}
  settings:
    appendonly: "yes"
    appendfsync: always
  resources:
    requests: {cpu: 100m, memory: 512Mi}
    limits: {cpu: 2, memory: 512Mi}
