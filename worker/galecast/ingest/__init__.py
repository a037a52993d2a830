"""Files and outside services to frames. It knows no Kafka."""
