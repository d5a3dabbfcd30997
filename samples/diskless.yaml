# A cache with no disk, which evicts keys when it is full and starts empty whenever its pod does.
apiVersion: redshank.io/v1alpha1
kind: Redshank
metadata:
  name: scratch
spec:
  resources:
    requests: {cpu: 100m}
    limits: {cpu: 2, memory: 256Mi}
  settings:
    maxmemory-policy: allkeys-lru
