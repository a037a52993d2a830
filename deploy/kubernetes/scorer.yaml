apiVersion: apps/v1
kind: Deployment
metadata:
  name: galecast-scorer
spec:
  replicas: 2
  selector:
    matchLabels: {app: galecast-scorer}
  template:
    metadata:
      labels: {app: galecast-scorer}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9465"}
    spec:
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: scorer
          image: galecast
          args: [score]
          envFrom: [{configMapRef: {name: galecast}}, {secretRef: {name: galecast}}]
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          ports: [{name: http, containerPort: 9465}]
          resources:
            requests: {cpu: 500m, memory: 768Mi}
            limits: {cpu: "2", memory: 1Gi}
          startupProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 5, failureThreshold: 24}
          livenessProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 30, timeoutSeconds: 5}
          readinessProbe: {httpGet: {path: /readyz, port: http}, periodSeconds: 10, timeoutSeconds: 5}
