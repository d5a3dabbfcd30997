# TLS from the operator's own authority, a read-only user and a NetworkPolicy. It needs the user's password:
#   openssl rand -hex 24 | kubectl create secret generic reports --from-file=password=/dev/stdin
apiVersion: redshank.io/v1alpha1
kind: Redshank
metadata:
  name: accounts
spec:
  topology: Sentinel
  replicas: 1
  tls: {}
  auth:
    users:
      - name: reports
        rules: ~report:* +@read +@connection -@dangerous
        passwordSecret: {name: reports}
  networkPolicy:
    clients:
      - podSelector:
          matchLabels: {app: billing}
