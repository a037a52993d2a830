apiVersion: 1
datasources:
  - {name: Prometheus, uid: galecast-metrics, type: prometheus, access: proxy, url: "http://prometheus:9090"}
  - name: Galecast
    uid: galecast-sql
    type: grafana-postgresql-datasource
    url: postgres:5432
    user: grafana
    jsonData: {database: galecast, sslmode: disable, postgresVersion: 1500}
    secureJsonData: {password: $ANALYST_PASSWORD}
