"""Warnings about the members' data, which are known before anything is fitted."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from walkfit_coordinator.job.signals import listed
from walkfit_core import tables
from walkfit_core.wire import coordinator_pb2 as pb

#: At most this many warnings of each kind are shown, so that a large fleet's do not bury the result.
_MAX_WARNINGS = 10

#: Sites with fewer rows than this can be alike by chance.
_MIN_TWIN_ROWS = 3

UNSEEN_LONE_TERMS = (
    "Errors clustered by site are far too small for a term that only one site has, and a private run cannot "
    "tell whether there is one. Compare them with --errors robust."
)


def from_sites(
    descriptions: Mapping[str, tables.Description], *, lasting_only: bool = False
) -> Iterator[str]:
    """Yield the sites' own warnings, each once, with the names of the sites that gave it.

    `lasting_only` skips the warning about an unfinished last line, which any log may give while it is being
    written.
    """
    givers = defaultdict(list)
    for name, description in descriptions.items():
        for warning in description.warnings:
            if not (lasting_only and tables.is_about_last_line(warning)):
                givers[warning].append(name)
    warnings = list(givers.items())
    for warning, names in warnings[:_MAX_WARNINGS]:
        yield f"Site{'s' * (len(names) > 1)} {listed(names)}: {warning}"
    if rest := sorted({name for _, names in warnings[_MAX_WARNINGS:] for name in names}):
        yield f"{len(warnings) - _MAX_WARNINGS:,} more warnings came from {listed(rest)}."


def twins(measured: Mapping[str, pb.Moments]) -> Iterator[str]:
    """Yield a warning for each group of sites with identical moments, as they may hold the same file."""
    alike = defaultdict(list)
    for name, moments in measured.items():
        if moments.rows >= _MIN_TWIN_ROWS:
            alike[moments.rows, *moments.means, *moments.squares, hash(moments.factor)].append(name)
    groups = [names for names in alike.values() if len(names) > 1]
    for names in groups[:_MAX_WARNINGS]:
        yield (
            f"Sites {listed(names)} have identical row counts, means and spreads. If they hold the same "
            "file, its rows are counted more than once; keep only one of them."
        )
    if rest := [name for names in groups[_MAX_WARNINGS:] for name in names]:
        yield f"Each of {listed(rest)} is identical to another site too."


def lone_terms(measured: Mapping[str, pb.Moments], terms: Sequence[str]) -> Iterator[str]:
    """Yield a warning about the terms that are nonzero at only one site, for errors clustered by site.

    Only that site's score bears on such a term, and the fit makes that score zero, so the term's clustered
    standard error is far too small.
    """
    present = np.sum([np.logical_or(site.means, site.squares) for site in measured.values()], axis=0)
    if lone := [repr(term) for term, sites in zip(terms, present[:-1], strict=True) if sites == 1]:
        yield (
            f"Errors clustered by site are far too small for a term that only one site has: {listed(lone)}. "
            "Judge such a term with --errors robust."
        )
