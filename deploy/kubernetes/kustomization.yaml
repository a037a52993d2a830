# Set the image and the brokers here, and create the secret `galecast` with GALECAST_DATABASE_URL.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [migrate.yaml, worker.yaml, scorer.yaml, fleet.yaml]
images:
  - {name: galecast, newName: registry.example.com/galecast, newTag: 0.3.0}
configMapGenerator:
  - name: galecast
    literals:
      - GALECAST_KAFKA_BOOTSTRAP_SERVERS=kafka:9092
      - GALECAST_PARTITIONS=6
