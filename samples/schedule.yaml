# A backup of standalone.yaml every night, of which the last seven are kept.
apiVersion: redshank.io/v1alpha1
kind: RedshankBackupSchedule
metadata:
  name: nightly
spec:
  redshank: cache
  schedule: 30 3 * * *
  timeZone: Europe/Oslo
  retention: {keep: 7}
  destination:
    volume: {claimName: backups}
