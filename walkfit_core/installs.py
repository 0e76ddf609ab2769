"""Telling the user of an agent's install how to get the features that it lacks."""

from collections.abc import Iterator
from contextlib import contextmanager

from walkfit_core.errors import InputError

#: The import names of the packages that pyproject.toml requires and agent_service/pyproject.toml does not.
FULL_ONLY = frozenset({"aiohttp", "docker", "matplotlib", "prometheus_client", "pyarrow", "scipy", "yaml"})


@contextmanager
def needing_full_install(feature: str, error: type[InputError] = InputError) -> Iterator[None]:
    """Turn a failure to import one of FULL_ONLY into an `error` that says how to get `feature`."""
    try:
        yield
    except ModuleNotFoundError as missing:
        if missing.name not in FULL_ONLY:
            raise
        raise error(
            f"{feature} needs {missing.name}, which an agent's install and image leave out; "
            "run `pip install .` in walkfit's folder, or use the full image."
        ) from None
