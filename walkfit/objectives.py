"""Loading and checking a user's `Objective`, and making it a source that an agent can serve."""

from __future__ import annotations

import importlib
import io
import logging
import os
import pickle
import site
import sys
from importlib.machinery import PathFinder
from pathlib import Path
from types import FunctionType
from typing import Any

from walkfit_agent.site.sources import HeldSource, Source
from walkfit_core.errors import InputError
from walkfit_core.maths.models.objective import Objective

_log = logging.getLogger(__name__)


def checked(given: object, what: str) -> Objective:
    """Return `given` if it is an `Objective`.

    Otherwise raise an InputError whose message begins with `what`.
    """
    if not isinstance(given, Objective):
        found = f"the class {given.__name__}" if isinstance(given, type) else f"a {type(given).__name__}"
        raise InputError(f"{what} is {found}; give an instance of a subclass of walkfit.Objective.")
    return given


def load(reference: str, data: Path | None) -> Objective:
    """Import the objective that MODULE:NAME or FILE.py:NAME refers to.

    If the name is a class or a function, it is called to make the objective, with `data` if that is given.
    """
    home, _, name = reference.rpartition(":")
    if not (home and name):
        raise InputError(f"--objective takes MODULE:NAME or FILE.py:NAME, not {reference!r}.")
    if home.endswith(".py"):
        if not (path := Path(home)).is_file():
            raise InputError(f"There is no file {home}; check the path in --objective.")
        if (folder := str(path.absolute().parent)) not in sys.path:
            sys.path.insert(0, folder)  # as for a script, which may import its neighbours
        home = path.stem
    try:
        found = getattr(importlib.import_module(home), name)
        if not isinstance(found, Objective):
            found, data = found(data) if data else found(), None
    except Exception as error:
        # The error may quote the data, so it goes only to the local log.
        _log.exception("Loading %s failed", reference)
        raise InputError(
            f"--objective {reference} raised {type(error).__name__}; see the agent's log."
        ) from None
    if data:
        raise InputError(f"{reference} is an objective already, so it takes no --data; leave that out.")
    return checked(found, f"What {reference} gives")


def source_for(objective: Objective, *, on: str) -> Source:
    """Wrap an objective as an agent's source, for a fleet that runs `on` processes, docker or the simulator.

    An objective that is defined in a script or a notebook must be served in this process, so Docker refuses
    it.
    """
    try:
        modules = _modules_of(objective)
    except Exception:  # a user's __reduce__ may raise anything
        modules = {"__main__"}
    if on == "docker" and "__main__" in modules:
        raise InputError(
            f"The objective {type(objective).__name__} exists only in this process; define it in a package, "
            "with no closure, and install that here and in the image."
        )
    return HeldSource(objective, local=not all(map(_is_installed, modules)))


def _modules_of(objective: Objective) -> set[str]:
    """Return the top-level packages that are needed to unpickle the objective."""
    modules = set()

    class RecordingPickler(pickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            if isinstance(part, type | FunctionType):
                modules.add(part.__module__.partition(".")[0])
            return NotImplemented

    # Arrays go out of band, and so are not copied.
    RecordingPickler(io.BytesIO(), protocol=5, buffer_callback=lambda buffer: None).dump(objective)
    return modules


def _is_installed(module: str) -> bool:
    """Whether a new interpreter would import the same module, without the script's folder on its path."""
    if module in (*sys.stdlib_module_names, "numpy"):
        return True
    folders = [*filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep)), *site.getsitepackages()]
    found = PathFinder.find_spec(module, [str(Path(folder).absolute()) for folder in folders])
    loaded = getattr(sys.modules.get(module), "__file__", None)
    return module != "__main__" and found is not None and found.origin is not None and found.origin == loaded
