# Settings, scheduling and pod overrides.
apiVersion: redshank.io/v1alpha1
kind: Redshank
metadata:
  name: sessions
spec:
  storage: {size: 2Gi}
  resources:
    requests: {cpu: 100m, memory: 1Gi}
    limits: {cpu: 2, memory: 1Gi}
  settings:
    save: 300 1 60 1000
    maxclients: 5000
    rdbcompression: "no"
  scheduling:
    nodeSelector: {kubernetes.io/os: linux}
    tolerations:
      - {key: dedicated, value: data, effect: NoSchedule}
  podTemplate:
    metadata:
      labels: {team: shop}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9121"}
    spec:
      terminationGracePeriodSeconds: 300
      containers:
        - name: server
          readinessProbe: {periodSeconds: 1}
