# An image for a cluster's head and workers. Not built here: the tests have no container engine.
# From the repository's root: docker build -f examples/Dockerfile -t barrierbench .
FROM python:3.11-slim

# KubeRay's health probes call wget.
RUN apt-get update && apt-get install --yes --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/*

COPY constraints.txt /tmp/
# The CPU build spares gigabytes of CUDA.
RUN pip install --no-cache-dir -c /tmp/constraints.txt \
    --extra-index-url https://download.pytorch.org/whl/cpu torch

COPY . /tmp/source
RUN pip install --no-cache-dir -c /tmp/constraints.txt '/tmp/source[mujoco,onnx]' \
    'psycopg[binary]' && rm -rf /tmp/source

RUN useradd --create-home --uid 1000 ray
USER 1000
WORKDIR /home/ray
