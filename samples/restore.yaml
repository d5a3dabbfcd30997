# A new deployment with the data of backup.yaml.
apiVersion: redshank.io/v1alpha1
kind: Redshank
metadata:
  name: restored
spec:
  storage: {size: 1Gi}
  restore: {backup: monday}
