# One run of cegis on GPU workers, for KubeRay 1.6 or later. docs/clusters.md says what to edit.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: cegis-vanderpol
spec:
  # The folder is on a volume that outlives the cluster, so a retry continues the run.
  entrypoint: cegis run vanderpol --ray auto --out /runs/vanderpol --tracking http://mlflow:5000
  backoffLimit: 3
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 600
  rayClusterSpec:
    rayVersion: "2.61.0"
    # KubeRay makes the token, keeps it in a Secret and hands it to the pods.
    authOptions:
      mode: token
    # cegis asks for workers as its open work grows, and releases the idle ones.
    enableInTreeAutoscaling: true
    autoscalerOptions:
      version: v2
      # Long enough to keep a GPU between one proof and the next.
      idleTimeoutSeconds: 120
      securityContext:
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
    headGroupSpec:
      serviceType: ClusterIP
      # The head runs the coordinator, and takes no tasks.
      rayStartParams:
        num-cpus: "0"
      template:
        spec:
          restartPolicy: Never  # the autoscaler takes a pod for one Ray node
          securityContext:
            runAsNonRoot: true
            runAsUser: 1000
            runAsGroup: 1000
            fsGroup: 1000
          containers:
            - name: ray-head
              image: cegis:cpu
              securityContext:
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
              env:
                # A new GPU node must boot and pull the image.
                - {name: CEGIS_WORKER_WAIT, value: "1200"}
              resources:
                requests: {cpu: "4", memory: 8Gi}
                limits: {cpu: "4", memory: 8Gi}
              volumeMounts:
                - {name: runs, mountPath: /runs}
          volumes:
            - name: runs
              persistentVolumeClaim: {claimName: cegis-runs}
    workerGroupSpecs:
      - groupName: gpu
        # One from the start, so that the run sees that it has GPUs.
        replicas: 1
        minReplicas: 0
        maxReplicas: 8
        rayStartParams:
          num-gpus: "1"
        template:
          spec:
            restartPolicy: Never
            securityContext:
              runAsNonRoot: true
              runAsUser: 1000
              runAsGroup: 1000
            tolerations:
              - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
            containers:
              - name: ray-worker
                image: cegis:cuda
                securityContext:
                  allowPrivilegeEscalation: false
                  capabilities: {drop: [ALL]}
                resources:
                  requests: {cpu: "2", memory: 8Gi, nvidia.com/gpu: "1"}
                  limits: {cpu: "2", memory: 8Gi, nvidia.com/gpu: "1"}
