# One host. Every published port is on loopback, and no password has a default: see docs/deploying.md.
name: galecast

x-galecast: &galecast
  build: {context: .., dockerfile: deploy/Dockerfile}
  # Any other GALECAST_ settings.
  env_file: [{path: galecast.env, required: false}]
  # Files to load, and the tables of fleets and portfolios. In the short form, a bare name would mean a volume.
  volumes:
    - {type: bind, source: "${DATA:-./data}", target: /data, read_only: true}
  environment:
    GALECAST_KAFKA_BOOTSTRAP_SERVERS: kafka:19092
    GALECAST_DATABASE_URL: postgresql://galecast:${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}@postgres/galecast

x-service: &service
  <<: *galecast
  restart: unless-stopped
  stop_grace_period: 60s
  depends_on:
    migrate: {condition: service_completed_successfully}

services:
  kafka:
    image: apache/kafka:4.4.0
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LISTENERS: INTERNAL://:19092,HOST://:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: INTERNAL://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INTERNAL:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      # On a lone broker, a controlled shutdown can leave a transaction hanging.
      KAFKA_CONTROLLED_SHUTDOWN_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:19092"]
      interval: 10s
      retries: 12

  postgres:
    image: postgres:17
    shm_size: 1gb  # Parallel queries on the scores can need more than Docker's 64 MB.
    restart: unless-stopped
    ports: ["127.0.0.1:5432:5432"]
    volumes:
      - postgres:/var/lib/postgresql/data
      - ./analyst.sql:/docker-entrypoint-initdb.d/analyst.sql:ro
    environment:
      POSTGRES_USER: galecast
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
      ANALYST_PASSWORD: ${ANALYST_PASSWORD:?set ANALYST_PASSWORD}
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, galecast]
      interval: 5s
      retries: 12

  migrate:
    <<: *galecast
    command: [init]
    depends_on:
      kafka: {condition: service_healthy}
      postgres: {condition: service_healthy}

  worker:
    <<: *service
    command: [run]

  scorer:
    <<: *service
    command: [score]

  fleet:
    <<: *service
    command: [fleet]

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set GRAFANA_PASSWORD}
      ANALYST_PASSWORD: ${ANALYST_PASSWORD:?set ANALYST_PASSWORD}
    volumes:
      - ./grafana/datasources.yaml:/etc/grafana/provisioning/datasources/galecast.yaml:ro
      - ./grafana/dashboards.yaml:/etc/grafana/provisioning/dashboards/galecast.yaml:ro
      - ./grafana/galecast.json:/etc/grafana/dashboards/galecast.json:ro

volumes:
  kafka:
  postgres:
  prometheus:
