# Apart from rayjob.yaml, so that deleting the job does not delete its certificates.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: cegis-runs
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 10Gi
