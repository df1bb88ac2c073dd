# From the top of the checkout: make docker
FROM debian:13-slim

COPY . /usr/src/lod-fenicsx
RUN sh /usr/src/lod-fenicsx/docker/install.sh

# With --user, the caller's id has no home here, and compiled forms need a place to go.
ENV PATH=/opt/lod-fenicsx/bin:$PATH \
    HOME=/tmp
USER 1000:1000
WORKDIR /results
CMD ["lod-fenicsx-demo"]
