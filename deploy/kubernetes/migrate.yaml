# The services exit, and are restarted, until this has run. It removes itself, so that the next apply runs it again.
apiVersion: batch/v1
kind: Job
metadata:
  name: galecast-migrate
spec:
  ttlSecondsAfterFinished: 300
  template:
    spec:
      restartPolicy: OnFailure
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: migrate
          image: galecast
          args: [init]
          envFrom: [{configMapRef: {name: galecast}}, {secretRef: {name: galecast}}]
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {cpu: "1", memory: 512Mi}
