"""The Docker engine, and containers on it that last for one fit."""

from __future__ import annotations

import contextlib
import io
import os
import secrets
import sys
import tarfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

from walkfit.background import wait_for
from walkfit.deploy import DEFAULT_AGENT_IMAGE, DEFAULT_IMAGE, NO_OUTSIDE_DNS, QUICK_DNS
from walkfit_core.errors import InputError
from walkfit_core.installs import needing_full_install
from walkfit_core.wire import addresses

with needing_full_install("--on docker"):
    import docker
    from docker.context import Context
    from docker.context.config import get_current_context_name
    from docker.errors import BuildError, DockerException, ImageNotFound, NotFound
    from docker.models.containers import Container
    from docker.utils import parse_host

T = TypeVar("T")

#: The label on every container and network. Its value is the name of the fit's sandbox.
LABEL = "walkfit.fit"

_CHECKOUT = Path(__file__).parents[2]
_PARALLEL_CALLS = 4
_STOP_SECONDS = 5


class Sandbox:
    """A private Docker network and the containers on it, which exist for one fit."""

    def __init__(self, client: docker.DockerClient, image: str) -> None:
        self.name = f"walkfit-{secrets.token_hex(4)}"
        self._client, self._image = client, image
        self._labels = {LABEL: self.name}
        # Calls are made from these threads, so that Ctrl-C cannot abandon one and lose what it created.
        self._calls = ThreadPoolExecutor(_PARALLEL_CALLS)

    def open(self) -> None:
        wait_for(self._calls.submit(self._client.networks.create, self.name, labels=self._labels))

    def each(self, action: Callable[[T], object], items: Iterable[T]) -> None:
        for call in [self._calls.submit(action, item) for item in items]:
            wait_for(call)

    def start(
        self, role: str, command: list[str], *, files: Mapping[str, bytes] = {}, publish: int | None = None
    ) -> None:
        """Create and start a container. Call this through `each`, so that Ctrl-C cannot abandon it.

        `command` holds the arguments for Python, and `publish` is a port to publish on the host's loopback.
        """
        container = self._client.containers.create(
            self._image,
            command,
            entrypoint=["python"],
            name=self.host(role),
            network=self.name,
            labels=self._labels,
            ports={f"{publish}/tcp": ("127.0.0.1", 0)} if publish else None,
            environment={"OPENBLAS_NUM_THREADS": "1", **QUICK_DNS},
            dns=[NO_OUTSIDE_DNS],
            cap_drop=["ALL"],
            init=True,
        )
        if files:
            container.put_archive("/", _archive(files))
        container.start()

    def host(self, role: str) -> str:
        return f"{self.name}-{role}"

    def published(self, role: str, port: int) -> str:
        bindings = self._client.api.port(self.host(role), port)
        self.check()
        return f"127.0.0.1:{bindings[0]['HostPort']}"

    def check(self) -> None:
        """Raise InputError if a container has exited."""
        for container in self._containers(status="exited"):
            status = container.wait()["StatusCode"]
            said = container.logs(tail=1).decode(errors="replace").strip() or "no message"
            raise InputError(
                f"A container exited with status {status} ({said}); check that the image {self._image} is of "
                "this version of walkfit, and that the engine has enough memory for the data."
            )

    def stop(self, roles: Iterable[str]) -> None:
        self.each(lambda role: self._client.api.stop(self.host(role), _STOP_SECONDS), roles)

    def close(self) -> None:
        with ThreadPoolExecutor(1) as cleaner:  # the thread finishes the clean-up even after a second Ctrl-C
            cleaner.submit(self._remove).result()

    def _remove(self) -> None:
        self._calls.shutdown(cancel_futures=True)
        for container in self._containers():
            with contextlib.suppress(NotFound):
                container.remove(force=True, v=True)
        with contextlib.suppress(NotFound):
            self._client.api.remove_network(self.name)

    def _containers(self, **filters: Any) -> list[Container]:
        filters["label"] = f"{LABEL}={self.name}"
        return self._client.containers.list(all=True, sparse=True, filters=filters)


@contextlib.contextmanager
def sandbox() -> Iterator[Sandbox]:
    """Yield a new sandbox, and remove its containers and network however the block ends."""
    client = _connect()
    try:
        with contextlib.closing(client), contextlib.closing(Sandbox(client, _image(client))) as box:
            box.open()
            yield box
    except (DockerException, OSError) as error:
        cause = getattr(error, "explanation", None) or _root_cause(error)
        raise InputError(f"The Docker engine failed ({cause}); see its log, or use --on processes.") from None


def _connect() -> docker.DockerClient:
    """Connect to the engine that the `docker` command would use.

    A remote one is refused before connecting.
    """
    try:
        if host := os.environ.get("DOCKER_HOST"):
            _check_local(host, "unset DOCKER_HOST")
        elif (name := os.environ.get("DOCKER_CONTEXT") or get_current_context_name()) != "default":
            context = _context(name)
            _check_local(context.Host or "", f"choose a Docker context other than {name!r}")
            return docker.DockerClient(context.Host, tls=context.TLSConfig or False)
        return docker.from_env()
    except InputError:
        raise
    except (DockerException, ValueError) as error:
        raise InputError(
            f"Cannot reach a Docker engine ({_root_cause(error)}); start one, set DOCKER_HOST, "
            "or use --on processes."
        ) from None


def _context(name: str) -> Context:
    with contextlib.suppress(Exception):  # the library raises nothing narrower for a damaged file
        if context := Context.load_context(name):
            return context
    raise InputError(f"Cannot read the Docker context {name!r}; choose one that `docker context ls` lists.")


def _check_local(host: str, remedy: str) -> None:
    engine = urlsplit(str(parse_host(host, sys.platform == "win32")))
    if engine.scheme not in ("http+unix", "npipe") and not addresses.is_loopback(engine.hostname or ""):
        raise InputError(f"--on docker needs an engine on this machine; {remedy}, or use `walkfit deploy`.")


def _image(client: docker.DockerClient) -> str:
    """Return the name of a local image to run, and build one if necessary.

    No image is ever pulled, because on a registry the default name may belong to a stranger.
    """
    image = os.environ.get("WALKFIT_IMAGE") or DEFAULT_IMAGE
    for candidate in (image, DEFAULT_AGENT_IMAGE) if image == DEFAULT_IMAGE else (image,):
        with contextlib.suppress(ImageNotFound):
            client.images.get(candidate)
            return candidate
    if image != DEFAULT_IMAGE or not (_CHECKOUT / "Dockerfile").is_file():
        raise InputError(
            f"The Docker engine has no image {image}; pull it, run `docker build --tag {image} .` in a "
            "checkout of walkfit, or name another in WALKFIT_IMAGE."
        )
    image = DEFAULT_AGENT_IMAGE
    print(f"Building the image {image}, which takes about a minute.", file=sys.stderr, flush=True)
    arguments = {"PYTHON_IMAGE": base} if (base := os.environ.get("PYTHON_IMAGE")) else {}
    try:
        client.images.build(
            path=str(_CHECKOUT), tag=image, target="agent", buildargs=arguments, rm=True, forcerm=True
        )
    except BuildError as error:
        raise InputError(
            f"Cannot build {image} ({error.msg}); run `docker compose build` in {_CHECKOUT} to see why."
        ) from None
    return image


def _archive(files: Mapping[str, bytes]) -> bytes:
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name.lstrip("/"))
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return packed.getvalue()


def _root_cause(error: BaseException) -> str:
    while cause := error.__cause__ or error.__context__:
        error = cause
    return getattr(error, "strerror", None) or str(error)
