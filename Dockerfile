FROM python:3.11-slim-bookworm AS base
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PYTHONUNBUFFERED=1
# A new volume takes the owner and mode of the folder that it is mounted on.
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /tmp cvrecon \
    && install -d -o cvrecon -g cvrecon -m 0700 /sites /sites/alice /sites/bob /cluster /kernels
# Kernels are compiled for the processor that they run on, so they cannot come with the image. With a read-only root,
# mount a volume here, one for each service.
ENV NUMBA_CACHE_DIR=/kernels
WORKDIR /src
COPY requirements-cluster.txt ./
RUN pip install -r requirements-cluster.txt

# The image for the `test` profile: the checkout, with the tools to test it.
FROM base AS test
COPY requirements-dev.txt ./
RUN pip install -r requirements-dev.txt
COPY . .
USER 10001:10001
ENTRYPOINT ["python", "-m", "pytest", "-p", "no:cacheprovider"]

FROM base AS wheel
COPY . .
RUN pip wheel --no-deps --wheel-dir /wheels .

# The image for the `gpu` profile. The host lends it the driver.
FROM base AS cuda
COPY requirements-cuda.txt ./
RUN pip install -r requirements-cuda.txt
RUN --mount=from=wheel,source=/wheels,target=/wheels pip install --no-deps /wheels/*.whl
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
WORKDIR /tmp
USER 10001:10001
ENTRYPOINT ["cvrecon"]
CMD ["--help"]

FROM base AS node
RUN --mount=from=wheel,source=/wheels,target=/wheels pip install --no-deps /wheels/*.whl
WORKDIR /tmp
USER 10001:10001
ENTRYPOINT ["cvrecon"]
CMD ["--help"]
