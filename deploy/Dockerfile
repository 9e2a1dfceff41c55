# From the repository's root:
#   docker build -f deploy/Dockerfile -t cegis:cpu .
#   docker build -f deploy/Dockerfile -t cegis:cuda --build-arg EXTRAS=postgres,cuda .
# JAX's CUDA wheels bring their own libraries, so both images have the same base.
FROM python:3.11-slim

# KubeRay's probes and the health checks of docker-compose.yml call wget.
RUN apt-get update \
    && apt-get install -y --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/*

# Not into a virtual environment: KubeRay starts a login shell, which resets PATH.
ARG EXTRAS=postgres
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY cegis cegis
COPY workers workers
RUN pip install --no-cache-dir -c constraints.txt ".[${EXTRAS}]"

# A new volume takes its owner from the folder that it covers.
RUN useradd --create-home --uid 1000 cegis \
    && install -d -o cegis -g cegis /runs /artifacts
USER 1000:1000
WORKDIR /home/cegis

# Without this file a Ray head asks the clouds' metadata addresses where it is.
RUN echo '{}' > ray_bootstrap_config.yaml
ENV RAY_AUTH_MODE=token \
    RAY_USAGE_STATS_ENABLED=0 \
    MLFLOW_DISABLE_TELEMETRY=true \
    MLFLOW_MODEL_CATALOG_URI="" \
    XLA_PYTHON_CLIENT_PREALLOCATE=false \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    PYTHONUNBUFFERED=1

# GKE mounts the NVIDIA driver here, and leaves it to the image to look there.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib64

CMD ["cegis", "--help"]
