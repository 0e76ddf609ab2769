"""Rules for where an agent sends a token next. A rule uses only what its own agent has heard."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from random import Random


class Router(ABC):
    """One agent's rule for choosing the neighbour that gets a token next."""

    #: Whether the agent must ask every neighbour for its visit count before each choice.
    polls = False

    def __init__(self, neighbours: Sequence[str], random: Random) -> None:
        self._random = random
        #: The neighbours that a token may go to.
        self.choices = list(neighbours)
        self._visits = dict.fromkeys(neighbours, 0)

    def hear(self, neighbour: str, visits: int) -> None:
        """Record a neighbour's visit count. Counts only grow, so a smaller one is old and is ignored."""
        if visits > self._visits[neighbour]:
            self._visits[neighbour] = visits

    def avoid(self, neighbour: str) -> None:
        self.choices = [name for name in self.choices if name != neighbour]

    @abstractmethod
    def choose(self) -> str: ...

    def _least_visited(self, candidates: Sequence[str]) -> str:
        visits = self._visits
        fewest = min(map(visits.__getitem__, candidates))
        tied = [name for name in candidates if visits[name] == fewest]
        return tied[int(self._random.random() * len(tied))]


class Uniform(Router):
    """The router of PW-ADMM and W-ADMM, which chooses any neighbour with equal chance."""

    def choose(self) -> str:
        return self._random.choice(self.choices)


class Polling(Router):
    """The router of the paper's IPW-ADMM, which polls the neighbours and chooses the least visited."""

    polls = True

    def choose(self) -> str:
        return self._least_visited(self.choices)


class Rotor(Router):
    """A rotor router, which uses each link once per round, and the least-visited neighbour first.

    Least-visited routing alone traps tokens among the leaves of a tree. Taking the links in turn makes a
    token tour the whole graph. The counts come with tokens and acknowledgements, so nothing is polled.
    """

    def __init__(self, neighbours: Sequence[str], random: Random) -> None:
        super().__init__(neighbours, random)
        self._unused: list[str] = []

    def avoid(self, neighbour: str) -> None:
        super().avoid(neighbour)
        self._unused = [name for name in self._unused if name != neighbour]

    def choose(self) -> str:
        self._unused = self._unused or self.choices.copy()
        chosen = self._least_visited(self._unused)
        self._unused.remove(chosen)
        self._visits[chosen] += 1
        return chosen


ROUTERS: dict[str, type[Router]] = {"uniform": Uniform, "polling": Polling, "rotor": Rotor}
