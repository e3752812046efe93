# The paper's grid as a KubeRay job, with an MLflow server. Not run here: the tests have no
# Kubernetes. It needs KubeRay 1.6 or later. Push the image of examples/Dockerfile, put its name
# below, and run
#     kubectl apply -f examples/rayjob.yaml
# The report is in /shared/paper/report. Applying the file again does not restart a RayJob that has
# ended: to go on from the checkpoints, run `kubectl delete rayjob barrierbench` first.
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: barrierbench}
spec:
  accessModes: [ReadWriteMany]
  resources: {requests: {storage: 10Gi}}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: mlflow}
spec:
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: 10Gi}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: mlflow}
spec:
  strategy: {type: Recreate}
  selector: {matchLabels: {app: mlflow}}
  template:
    metadata: {labels: {app: mlflow}}
    spec:
      securityContext: {fsGroup: 1000}
      enableServiceLinks: false  # They would set MLFLOW_PORT to a URL.
      containers:
        - name: mlflow
          image: barrierbench
          command: [mlflow, server, --host=0.0.0.0, --port=5000]
          args:
            - --allowed-hosts=mlflow:5000,localhost:*
            - --backend-store-uri=sqlite:////data/mlflow.db
            - --artifacts-destination=/data/artifacts
          volumeMounts: [{name: data, mountPath: /data}]
      volumes: [{name: data, persistentVolumeClaim: {claimName: mlflow}}]
---
apiVersion: v1
kind: Service
metadata: {name: mlflow}
spec:
  selector: {app: mlflow}
  ports: [{port: 5000}]
---
apiVersion: ray.io/v1
kind: RayJob
metadata: {name: barrierbench}
spec:
  entrypoint: barrierbench run paper --out /shared/paper --tracking-uri http://mlflow:5000
  shutdownAfterJobFinishes: true
  backoffLimit: 2
  submitterPodTemplate:
    spec:
      restartPolicy: Never
      containers:
        - name: submitter
          image: barrierbench
  rayClusterSpec:
    # KubeRay makes a token, gives it to the nodes and the submitter, and sends it with its own
    # requests. It refuses this without the image's version of Ray, which constraints.txt pins.
    authOptions: {mode: token}
    rayVersion: "2.61.0"
    headGroupSpec:
      rayStartParams: {num-cpus: "0"}  # The driver runs here.
      template:
        spec:
          securityContext: {fsGroup: 1000}
          containers:
            - name: head
              image: barrierbench
              resources: {limits: {cpu: 2, memory: 4Gi}}
              volumeMounts: [{name: shared, mountPath: /shared}]
          volumes: [{name: shared, persistentVolumeClaim: {claimName: barrierbench}}]
    workerGroupSpecs:
      - groupName: trials
        replicas: 10
        minReplicas: 0
        maxReplicas: 10
        rayStartParams: {}
        template:
          spec:
            securityContext: {fsGroup: 1000}
            containers:
              - name: worker
                image: barrierbench
                resources: {limits: {cpu: 8, memory: 10Gi}}
                volumeMounts: [{name: shared, mountPath: /shared}]
            volumes: [{name: shared, persistentVolumeClaim: {claimName: barrierbench}}]
