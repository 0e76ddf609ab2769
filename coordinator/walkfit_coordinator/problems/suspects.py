"""The warnings for columns that hold a missing-value code, or that one site has in other units."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from walkfit_coordinator.job.signals import listed
from walkfit_core.tables.spelling import name_key
from walkfit_core.wire.coordinator_pb2 import Suspicion

#: Only this many columns get a full warning, so that the result is not buried. The rest are only named.
_MAX_COLUMNS = 10

#: The two ways to code a binary target. If equally many sites use each, those with the first are reported.
_CODINGS = (Suspicion.CODED_1_2, Suspicion.CODED_0_1)


def warnings(by_site: Mapping[str, Iterable[Suspicion]]) -> dict[str, list[str]]:
    """Return one warning per suspect column, mapped to the sites that it is about.

    `by_site` must have every site that was screened, even one that found nothing.
    """
    by_column: defaultdict[str, defaultdict[int, dict[str, str]]] = defaultdict(lambda: defaultdict(dict))
    spellings: dict[str, str] = {}  # of the target, whose coding is compared however sites spell its name
    for site, suspicions in sorted(by_site.items()):
        for each in suspicions:
            column = (
                spellings.setdefault(name_key(each.column), each.column)
                if each.kind in _CODINGS
                else each.column
            )
            by_column[column][each.kind][site] = each.place
    for column, found in list(by_column.items()):
        codings = [found.pop(kind, {}) for kind in _CODINGS]
        if all(codings):
            found[Suspicion.RECODED] = min(codings, key=len)
        elif not found:
            del by_column[column]
    # Codes come first, as they are the surest findings and the likeliest cause of a failure.
    columns = sorted(by_column, key=lambda column: Suspicion.CODE not in by_column[column])
    findings = [_of_column(column, by_column[column], sorted(by_site)) for column in columns[:_MAX_COLUMNS]]
    if more := columns[_MAX_COLUMNS:]:
        sites = sorted({site for column in more for found in by_column[column].values() for site in found})
        names = listed([repr(name) for name in more])
        findings.append(
            (sites, f"there are such findings in {names} too; `walkfit describe --features` shows them.")
        )
    return {f"Site{'s' * (len(sites) > 1)} {listed(sites)}: {finding}": sites for sites, finding in findings}


def _of_column(
    column: str, found: Mapping[int, Mapping[str, str]], everyone: list[str]
) -> tuple[list[str], str]:
    """Return the sites to name and the text of the warning, for a column's most important finding.

    `found` maps each kind of suspicion to its sites, and each site to a place in its data. Only one kind is
    reported, because a missing-value code or a site with far larger values distorts the fleet's totals, and
    so makes the other sites' comparisons with those totals meaningless.
    """
    declare = "declare it with --missing=CODE or --missing=COL=CODE"
    if places := found.get(Suspicion.CODE):
        site, place = next(iter(places.items()))
        if not place:
            where = "The agent's log has the value and its line, and `walkfit describe FILE` gives the line."
        else:
            at = f" at {site}" if len(places) > 1 else ""
            where = f"The first{at} is in {place.removesuffix(f', column {column!r}')}."
        return list(places), (
            f"column {column!r} has a value that looks like a missing-value code or "
            f"an overflow, and that dominates its spread. {where} If it is a code, {declare}; otherwise "
            "correct it, or empty the cell."
        )
    if stuck := list(found.get(Suspicion.STUCK, ())):
        return stuck, (
            f"column {column!r} has the same value in every row. It is far from the other "
            f"sites' values, and looks like a missing-value code. If it is one, {declare}."
        )
    remedy = "or leave out the column with --exclude or the site with --without."
    if recoded := list(found.get(Suspicion.RECODED, ())):
        return recoded, (
            f"column {column!r} looks to have another coding than at the other sites, as "
            f"1/2 is to 0/1; code it alike everywhere, {remedy}"
        )
    if odd := list(found.get(Suspicion.LARGER, ())):
        cause = "its values are many times larger"
    elif odd := list(found.get(Suspicion.SMALLER, ())):
        cause = "its values are many times smaller"
        if len(everyone) > len(odd) > len(everyone) / 2:
            odd, cause = sorted(set(everyone) - set(odd)), "most sites' values are many times smaller"
    else:
        odd = sorted({site for sites in found.values() for site in sites})
        cause = "a common conversion, such as between Fahrenheit and Celsius, would make them agree"
    return odd, (
        f"column {column!r} looks to be in other units than at the other sites, as {cause}; "
        f"convert it if so, {remedy}"
    )
