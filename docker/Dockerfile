# From the top of the checkout: make docker
# BASE may be any Debian or Ubuntu image with micromamba, mamba or conda on its PATH.
ARG BASE=mambaorg/micromamba:2
FROM ${BASE}

USER root
COPY . /usr/src/lod-fenicsx
RUN bash /usr/src/lod-fenicsx/docker/install.sh

# With --user, the caller's id has no home here. Forms and kernels are compiled for the processor
# that runs them, into the results' volume, where the next container finds them.
ENV PATH=/opt/lod-fenicsx/bin:$PATH \
    HOME=/tmp \
    XDG_CACHE_HOME=/results/.cache
USER 1000:1000
WORKDIR /results
# The base's entry point would activate another conda environment.
ENTRYPOINT []
CMD ["lod-fenicsx-demo"]
