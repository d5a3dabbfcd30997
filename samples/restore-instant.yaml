# A new deployment with the data that archive.yaml had at an instant, which must be in its status.archive.windows.
apiVersion: redshank.io/v1alpha1
kind: Redshank
metadata:
  name: orders-then
spec:
  restore:
    archive:
      redshank: orders
      until: "2027-01-05T09:30:00Z"
