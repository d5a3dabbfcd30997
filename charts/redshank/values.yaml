# The name of the Redshank, and so of its Service. Empty is the release's name.
nameOverride: ""

# The Redshank's spec, as `kubectl explain redshank.spec` describes it. Empty is one server with no disk.
spec: {}
#  topology: Sentinel
#  storage: {size: 1Gi}
#  resources:
#    limits: {cpu: 1, memory: 512Mi}

# The spec of a RedshankBackupSchedule of the same name, without the field redshank. Empty makes none.
backupSchedule: {}
#  schedule: "0 3 * * *"
#  destination:
#    volume: {claimName: backups}
