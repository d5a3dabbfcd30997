# One backup of standalone.yaml, to backup-volume.yaml.
apiVersion: redshank.io/v1alpha1
kind: RedshankBackup
metadata:
  name: monday
spec:
  redshank: cache
  destination:
    volume: {claimName: backups}
