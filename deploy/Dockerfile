# From the repository's root: docker build -f deploy/Dockerfile -t galecast:0.3.0 .
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY models models
COPY worker worker
COPY migrations migrations
RUN python -m venv /opt/galecast && /opt/galecast/bin/pip install --no-cache-dir --constraint constraints.txt ".[avro,report]"

FROM python:3.11-slim
LABEL org.opencontainers.image.title=galecast org.opencontainers.image.version=0.3.0
COPY --from=build /opt/galecast /opt/galecast
# Numba's cache is keyed by processor, so a generic target keeps it valid wherever the image runs.
ENV PATH=/opt/galecast/bin:$PATH \
    NUMBA_CPU_NAME=generic \
    NUMBA_CACHE_DIR=/var/cache/galecast \
    GALECAST_METRICS_HOST=0.0.0.0
RUN useradd --uid 10001 --create-home galecast && install -d -o galecast /var/cache/galecast
USER 10001
WORKDIR /home/galecast
RUN python -m galecast.services.warm
EXPOSE 9464 9465 9466
ENTRYPOINT ["galecast"]
CMD ["run"]
