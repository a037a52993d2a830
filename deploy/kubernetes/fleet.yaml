# Optional. One replica serves a fleet, so more than one helps only with GALECAST_FLEETS.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: galecast-fleet
spec:
  replicas: 1
  selector:
    matchLabels: {app: galecast-fleet}
  template:
    metadata:
      labels: {app: galecast-fleet}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9466"}
    spec:
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: fleet
          image: galecast
          args: [fleet]
          envFrom: [{configMapRef: {name: galecast}}, {secretRef: {name: galecast}}]
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          ports: [{name: http, containerPort: 9466}]
          resources:
            requests: {cpu: 500m, memory: 768Mi}
            limits: {cpu: "2", memory: 2Gi}
          startupProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 5, failureThreshold: 24}
          livenessProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 30, timeoutSeconds: 5}
          readinessProbe: {httpGet: {path: /readyz, port: http}, periodSeconds: 10, timeoutSeconds: 5}
