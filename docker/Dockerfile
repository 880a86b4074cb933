# From the top of the checkout: docker build -f docker/Dockerfile -t fespde .

# Any x86-64 image with apt whose python3 is 3.12 or newer.
ARG BASE=debian:trixie-slim

# The compiler stays, because forms and kernels are compiled for the processor that runs them.
# A base that has all these packages, such as this stage itself, needs no network.
FROM ${BASE} AS system
USER root
RUN packages="ca-certificates gcc libc6-dev python3-dev python3-venv libegl1 libgl1-mesa-dri libopengl0" \
    && if ! dpkg -s $packages >/dev/null 2>&1; then \
        apt-get update \
        && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends $packages \
        && apt-get clean && rm -rf /var/lib/apt/lists/*; \
    fi

# A stage of its own keeps the wheels out of the image.
FROM system AS installation
# The brackets make wheelhouse/ optional. With wheels in it, no package index is asked.
COPY requirements/runtime.txt wheelhous[e] /wheelhouse/
RUN python3 -m venv /opt/fespde \
    && if ls /wheelhouse/*.whl >/dev/null 2>&1; then from="--no-index --find-links /wheelhouse"; fi \
    && /opt/fespde/bin/pip install --no-cache-dir --only-binary :all: $from \
        --require-hashes -r /wheelhouse/runtime.txt
COPY LICENSE README.md pyproject.toml setup.py /source/
COPY demos /source/demos
COPY meshes /source/meshes
COPY fespde /source/fespde
# With no index, this fails if the pins do not meet the package's requirements.
RUN /opt/fespde/bin/pip install --no-cache-dir --no-index --no-build-isolation "/source[fenicsx]"

FROM system
COPY --from=installation /opt/fespde /opt/fespde
RUN useradd --non-unique --uid 1000 --user-group --home-dir /tmp fespde \
    && install -d -o fespde -g fespde /case
# The caches go under HOME, which must be writable whatever number `--user` gives.
ENV PATH=/opt/fespde/bin:/usr/local/bin:/usr/bin:/bin HOME=/tmp LANG=C.UTF-8
# By number, so that a cluster can tell that it is not root.
USER 1000
WORKDIR /case
CMD ["fespde", "--help"]
