# A deployment whose data can be restored as it was at any instant of the last week. It needs backup-volume.yaml.
apiVersion: redshank.io/v1alpha1
kind: Redshank
metadata:
  name: orders
spec:
  topology: Sentinel
  storage: {size: 1Gi}
  archive:
    destination:
      volume: {claimName: backups}
    keepDays: 7
