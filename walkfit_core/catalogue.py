"""Finding code by name. Only names cross the wire, so each process looks among what it has."""

from __future__ import annotations

import logging
from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Generic, TypeVar

from walkfit_core.errors import InputError

T = TypeVar("T")

_log = logging.getLogger(__name__)


class Catalogue(Generic[T]):
    """The things of one kind: those that are built in, then registered, then installed as entry points."""

    def __init__(
        self,
        noun: str,
        group: str,
        built_in: Mapping[str, T],
        *,
        check: Callable[[T, str], None] = lambda thing, name: None,
        reserved: Collection[str] = (),
        also_known: Collection[str] = (),
    ) -> None:
        """`check` raises InputError for a user's thing that will not do.

        `reserved` names are built in elsewhere. So are those `also_known`, but a user may take them.
        """
        self._noun, self._group, self._built_in, self._check = noun, group, built_in, check
        self._taken = {*built_in, *reserved}
        self._also_known = also_known
        self._registered: dict[str, T] = {}
        self._installed: dict[str, T] = {}

    def register(self, name: str, thing: T) -> None:
        if name in self._taken:
            raise InputError(f"{name!r} is a built-in {self._noun}; give yours another name.")
        self._check(thing, name)
        self._registered[name] = thing

    def find(self, name: str) -> T:
        for known in (self._built_in, self._registered, self._installed):
            if name in known:
                return known[name]
        return self._installed.setdefault(name, self._load(name))

    def is_local(self, name: str) -> bool:
        """Whether `name` was registered in this process, so that another process may not find it."""
        return name in self._registered

    def has(self, name: str) -> bool:
        """Whether a user has registered or installed something called `name`."""
        return name in self._registered or name in self._entry_points

    @cached_property
    def _entry_points(self) -> set[str]:
        from importlib.metadata import entry_points

        return entry_points(group=self._group).names

    def _load(self, name: str) -> T:
        from importlib.metadata import entry_points

        installed = entry_points(group=self._group)
        if name not in installed.names:
            known = ", ".join(sorted({*self._taken, *self._also_known, *self._registered, *installed.names}))
            raise InputError(
                f"No {self._noun} called {name!r} is installed; install it or choose from {known}."
            )
        try:
            thing: T = installed[name].load()()
        except Exception as error:
            _log.exception("Loading %s failed", installed[name].value)
            raise InputError(
                f"The {self._noun} {name!r} is installed, but loading {installed[name].value} raised "
                f"{type(error).__name__}; see the log, and mend or reinstall its package."
            ) from error
        self._check(thing, name)
        return thing
