# From the top of the checkout: docker build -f docker/Dockerfile -t fespde .

# Any x86-64 image with glibc 2.28 or newer and useradd.
ARG BASE=debian:trixie-slim
# Any with micromamba, mamba or conda on its PATH. Nothing of it stays in the image.
ARG INSTALLER=docker.io/condaforge/miniforge3

FROM ${INSTALLER} AS installation
USER root
# The brackets make conda-packages/ optional. With packages in it, no channel is asked.
COPY requirements/conda.sh requirements/conda-linux-64.yml conda-package[s] /packages/
# The compiler stays, because forms and kernels are compiled for the processor that runs them.
RUN cd /packages && . ./conda.sh && need_conda "The image INSTALLER" \
    && if files=$(find "$PWD" -name '*.conda' -o -name '*.tar.bz2' | grep .); then \
        "$conda" create --quiet --yes --offline --prefix /opt/fespde $files; \
    else \
        sed '/Only for development/,$d' conda-linux-64.yml >runtime.yml \
        && "$conda" env create --quiet --yes --prefix /opt/fespde --file runtime.yml; \
    fi
COPY LICENSE README.md pyproject.toml setup.py /source/
COPY demos /source/demos
COPY meshes /source/meshes
COPY fespde /source/fespde
# With no index, this fails if the pins do not meet the package's requirements.
RUN /opt/fespde/bin/python -m pip install --quiet --root-user-action ignore --no-cache-dir \
    --no-index --no-build-isolation /source

FROM ${BASE}
USER root
COPY --from=installation /opt/fespde /opt/fespde
RUN useradd --non-unique --uid 1000 --user-group --home-dir /tmp fespde \
    && install -d -o fespde -g fespde /case
# The caches go under HOME, which must be writable whatever number `--user` gives.
ENV PATH=/opt/fespde/bin:/usr/local/bin:/usr/bin:/bin HOME=/tmp LANG=C.UTF-8
# By number, so that a cluster can tell that it is not root.
USER 1000
WORKDIR /case
CMD ["fespde", "--help"]
