# `--target agent` builds the small image for agents. The default is the full one, for every service.
ARG PYTHON_IMAGE=python:3.11-slim

# Dependencies have layers of their own, which a change to the source leaves cached.
FROM ${PYTHON_IMAGE} AS agent-dependencies
# The collector's database and the coordinator's state go here. A new volume takes on the folder's owner.
WORKDIR /var/lib/walkfit
ENTRYPOINT ["walkfit"]
RUN useradd --uid 10001 --user-group --no-create-home --home-dir "$PWD" walkfit && chown walkfit: .
COPY .ci/requirements .ci/image-install agent_service/pyproject.toml constraints.txt /usr/src/dependencies/
RUN sh /usr/src/dependencies/image-install

FROM agent-dependencies AS agent
COPY . /usr/src/walkfit/
RUN pip install --quiet --no-cache-dir --no-deps --no-build-isolation /usr/src/walkfit/agent_service
USER 10001:10001

FROM agent-dependencies AS dependencies
COPY pyproject.toml /usr/src/dependencies/
RUN sh /usr/src/dependencies/image-install

FROM dependencies
COPY . /usr/src/walkfit/
RUN pip install --quiet --no-cache-dir --no-deps --no-build-isolation /usr/src/walkfit
USER 10001:10001
