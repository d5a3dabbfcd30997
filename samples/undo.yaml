# Takes the data of archive.yaml back to an instant, which must be in its status.archive.windows.
apiVersion: redshank.io/v1alpha1
kind: RedshankRestore
metadata:
  name: undo
spec:
  redshank: orders
  until: "2027-01-05T09:30:00Z"
