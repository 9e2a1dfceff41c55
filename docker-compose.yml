# MLflow, a Ray cluster and one run of cegis. docs/clusters.md explains how to use it.
# RAY_AUTH_TOKEN and POSTGRES_PASSWORD come from .env, which is never committed.

x-cpu: &cpu
  build:
    context: .
    dockerfile: deploy/Dockerfile

x-cuda: &cuda
  build:
    context: .
    dockerfile: deploy/Dockerfile
    args:
      EXTRAS: postgres,cuda
  deploy:
    resources:
      reservations:
        devices:
          - driver: nvidia
            count: all
            capabilities: [gpu]

x-ray-node: &ray-node
  init: true
  shm_size: 1gb
  environment:
    RAY_AUTH_MODE: token
    RAY_AUTH_TOKEN: "${RAY_AUTH_TOKEN:?put a random RAY_AUTH_TOKEN in .env}"

x-ray-service: &ray-service
  <<: *ray-node
  restart: unless-stopped
  healthcheck:
    test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:52365/api/local_raylet_healthz"]
    interval: 5s
    retries: 24

x-ray-worker: &ray-worker
  <<: *ray-service
  # Left to itself, every replica would claim all the CPUs of the host.
  command: >-
    ray start --block --address=ray-head:6379 --num-cpus=${WORKER_CPUS:-1}
    --dashboard-agent-listen-port=52365 --object-store-memory=500000000
  depends_on:
    ray-head: {condition: service_healthy}

x-job: &job
  <<: *ray-node
  # A Ray driver must be on a node, so the job joins as one that takes no work. Unlike
  # `ray job submit`, this passes on cegis's exit status and the signal that stops it.
  command:
    - sh
    - -c
    - >-
      ray start --address=ray-head:6379 --num-cpus=0 --num-gpus=0
      --dashboard-agent-listen-port=0 --object-store-memory=100000000
      && exec cegis run ${PROBLEM:-vanderpol} --ray ray-head:6379 --out /runs/${RUN_NAME:-first}
      --tracking http://mlflow:5000 ${RUN_OPTIONS:-}
  restart: "on-failure:3"
  stop_grace_period: 30s
  volumes:
    - runs:/runs
    - "${PROBLEMS:-./cegis/examples}:/problems:ro"

services:
  postgres:
    image: postgres:17
    user: postgres
    restart: unless-stopped
    environment:
      POSTGRES_USER: mlflow
      POSTGRES_DB: mlflow
      POSTGRES_PASSWORD: "${POSTGRES_PASSWORD:?put a random POSTGRES_PASSWORD in .env}"
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -p, "5432", -U, mlflow]
      interval: 5s
      retries: 24

  mlflow:
    <<: *cpu
    init: true
    restart: unless-stopped
    # Without the allowed hosts, the API answers 403 to other containers while /health answers 200.
    command: >-
      mlflow server --host 0.0.0.0 --port 5000 --workers 1
      --allowed-hosts mlflow:5000,localhost:*,127.0.0.1:*
      --backend-store-uri postgresql+psycopg2://mlflow@postgres:5432/mlflow
      --artifacts-destination /artifacts
    environment:
      # Not in the URI, where process lists and logs would show it.
      PGPASSWORD: "${POSTGRES_PASSWORD:?put a random POSTGRES_PASSWORD in .env}"
      # Its background jobs serve features that cegis does not use, with several processes.
      MLFLOW_SERVER_ENABLE_JOB_EXECUTION: "false"
    ports:
      # Not 5000 on the host, which macOS keeps for AirPlay.
      - "127.0.0.1:${MLFLOW_PORT:-5001}:5000"
    volumes:
      - artifacts:/artifacts
    depends_on:
      postgres: {condition: service_healthy}
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:5000/health"]
      interval: 5s
      retries: 24

  ray-head:
    <<: [*cpu, *ray-service]
    command: >-
      ray start --block --head --port=6379 --num-cpus=0 --num-gpus=0
      --dashboard-host=0.0.0.0 --dashboard-port=8265
      --dashboard-agent-listen-port=52365 --object-store-memory=500000000
    ports:
      - "127.0.0.1:8265:8265"
    # For jobs sent with `ray job submit`, which run here.
    volumes:
      - runs:/runs

  ray-worker:
    <<: [*cpu, *ray-worker]

  ray-worker-gpu:
    <<: [*cuda, *ray-worker]
    profiles: [gpu]

  job:
    <<: [*cpu, *job]
    depends_on:
      mlflow: {condition: service_healthy}
      ray-worker: {condition: service_healthy}

  job-gpu:
    <<: [*cuda, *job]
    profiles: [gpu]
    depends_on:
      mlflow: {condition: service_healthy}
      ray-worker-gpu: {condition: service_healthy}

volumes:
  artifacts:
  database:
  runs:
