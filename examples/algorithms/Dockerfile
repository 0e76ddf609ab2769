# walkfit's image, with the wheels of this folder. docs/how-to/write-your-own-algorithm.md has the commands.
ARG WALKFIT_IMAGE=walkfit:latest
FROM ${WALKFIT_IMAGE}
USER root
COPY *.whl /usr/src/wheels/
RUN pip install --quiet --no-cache-dir /usr/src/wheels/*.whl
USER 10001:10001
