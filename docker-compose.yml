x-rbcv: &rbcv
  build: .

services:
  # Fills the store with the packaged examples that it lacks, and exits.
  builder:
    <<: *rbcv
    command: ["rbcv", "demo", "--no-serve"]
    volumes: ["store:/store"]

  # Starts at once, and serves each model as it appears.
  api:
    <<: *rbcv
    ports: ["127.0.0.1:8000:8000"]
    volumes: ["store:/store:ro"]
    environment:
      RBCV_API_KEYS: ${RBCV_API_KEYS:-}
      RBCV_WORKERS: ${RBCV_WORKERS:-1}
    read_only: true
    tmpfs: ["/tmp"]
    stop_grace_period: 70s
    restart: unless-stopped

  # A Dask scheduler runs whatever it is sent, so its port is not published.
  scheduler:
    <<: *rbcv
    profiles: ["cluster"]
    command: ["dask", "scheduler", "--no-dashboard"]
    healthcheck: { disable: true }

  worker:
    <<: *rbcv
    profiles: ["cluster"]
    command: ["dask", "worker", "tcp://scheduler:8786", "--nthreads", "1", "--no-dashboard"]
    depends_on: ["scheduler"]
    deploy: { replicas: 2 }
    healthcheck: { disable: true }

volumes:
  store:
