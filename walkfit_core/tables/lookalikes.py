"""Warnings about labels that count as different, but look like other spellings of one another.

Sites may truly have different labels, so having none in common is no reason for a warning. Each rule here
also requires the labels themselves to resemble or correspond to one another.
"""

import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from walkfit_core.tables.matching import answer, share_answers
from walkfit_core.tables.spelling import label_key, label_order, listing, tidy

_SYNONYMS = (
    {"m", "male", "man", "men", "boy"},
    {"f", "w", "female", "woman", "women", "girl"},
    {"y", "yes", "t", "true", "j", "ja", "oui", "si", "sim"},
    {"n", "no", "f", "false", "nein", "nee", "non", "nao"},
)

_LONGEST_ABBREVIATION = 4

#: To bound the work, each site's labels are compared with only this many of the fleet's commonest lists.
_REFERENCE_LISTS = 8

#: Among more labels than this, abbreviations match by chance.
_MAX_LABELS = 60

_SHOWN = 3


class _Usage(NamedTuple):
    """Some labels, and the sites that use them."""

    labels: list[str]
    sites: list[str]


def lookalike_warnings(column: str, labels_by_site: Mapping[str, Collection[str]]) -> list[str]:
    """Return warnings about labels of one column that may be different spellings of the same label.

    The warnings quote the labels, so pass only labels that their sites have already disclosed. Spellings that
    count as one label anyway, such as Y and yes, cause no warning.
    """
    every = {label for labels in labels_by_site.values() for label in labels}
    merges_answers = share_answers(labels_by_site.values())
    keys = {
        label: str(answer(label)) if merges_answers and answer(label) is not None else label_key(label)
        for label in every
    }
    by_key = {
        site: {keys[label]: label for label in sorted(labels_by_site[site])}
        for site in sorted(labels_by_site)
    }
    found = [*_punctuated_otherwise(by_key), *_named_otherwise(by_key)]
    return [_sentence(column, *pair) for pair in found[:_SHOWN]]


def _sentence(column: str, one: _Usage, other: _Usage) -> str:
    first, second = (f"{listing(each.labels, 4)} at {site_listing(each.sites)}" for each in (one, other))
    return (
        f"Column {column!r} has {first}, but {second}. They count as different labels; "
        "if they mean the same, spell them alike in every file."
    )


def site_listing(sites: Collection[str]) -> str:
    """Return a phrase such as "sites 'a', 'b'" for a message."""
    return f"{'site' if len(sites) == 1 else 'sites'} {listing(sorted(sites), _SHOWN)}"


def _punctuated_otherwise(sites: Mapping[str, Mapping[str, str]]) -> Iterator[tuple[_Usage, _Usage]]:
    """Yield pairs of labels that differ only in punctuation, accents or a plural: New York and new_york."""
    usages: dict[str, _Usage] = {}
    for site, labels in sites.items():
        for key, label in labels.items():
            usages.setdefault(key, _Usage([label], [])).sites.append(site)
    alike: dict[str, list[_Usage]] = {}
    for usage in usages.values():
        alike.setdefault(_skeleton(usage.labels[0]), []).append(usage)
    for first, *others in alike.values():
        yield from ((first, other) for other in others[:1])


def _named_otherwise(sites: Mapping[str, Mapping[str, str]]) -> Iterator[tuple[_Usage, _Usage]]:
    """Yield pairs of label lists that seem to mean the same at different sites: M/F and male/female."""
    groups: dict[frozenset[str], list[str]] = {}
    for site, labels in sites.items():
        if 0 < len(labels) <= _MAX_LABELS:
            groups.setdefault(frozenset(labels), []).append(site)
    commonest = sorted(groups.values(), key=lambda group: (-len(group), -len(sites[group[0]])))
    for position, group in enumerate(commonest):
        for reference in commonest[: min(position, _REFERENCE_LISTS)]:
            ours, theirs = sites[reference[0]], sites[group[0]]
            only_ours, only_theirs = _unmatched(ours, theirs), _unmatched(theirs, ours)
            if _correspond(only_ours, only_theirs, alone=ours.keys().isdisjoint(theirs)):
                yield _Usage(only_ours, reference), _Usage(only_theirs, group)
                break


def _unmatched(ours: Mapping[str, str], theirs: Mapping[str, str]) -> list[str]:
    known = set(map(_skeleton, theirs.values()))
    own = (label for key, label in ours.items() if key not in theirs and _skeleton(label) not in known)
    return sorted(own, key=label_order)


def _correspond(ours: list[str], theirs: list[str], *, alone: bool) -> bool:
    """Whether each label of the shorter list seems to mean the same as a label of the other list.

    `alone` says that the sites have no label in common. In that case, a list of numbers also corresponds to
    an equally long list of words.
    """
    fewer, more = sorted((ours, theirs), key=len)
    if len(fewer) < 2:  # one likeness is weak evidence, so it has to be a close one
        return alone and any(_stands_for(label, other, loosely=False) for label in fewer for other in more)
    numbered = [
        {label[0].isdigit() and not label_order(label)[0] for label in each} for each in (fewer, more)
    ]
    if alone and len(fewer) == len(more) and numbered in ([{True}, {False}], [{False}, {True}]):
        return True
    matched: set[str] = set()
    for label in fewer:
        if not (found := {other for other in more if _stands_for(label, other, loosely=True)}):
            return False
        matched |= found
    return len(matched) >= len(fewer)


def _stands_for(one: str, other: str, *, loosely: bool) -> bool:
    """Whether the labels are synonyms or one abbreviates the other.

    With `loosely`, weaker matches count too, such as TX for Texas.
    """
    label, full = sorted((one, other), key=len)
    short, long = _skeleton(label), _skeleton(full)
    if any({short, long} <= synonyms for synonyms in _SYNONYMS):
        return loosely or len(long) > 1
    if not short.isalpha() or len(short) > min(_LONGEST_ABBREVIATION, len(long) - 2) or short[0] != long[0]:
        return False
    if re.fullmatch("[ivx]+", long):  # stage I is not short for stage III
        return False
    if short == "".join(word[0] for word in re.findall(r"[^\W_]+", full.casefold())):
        return True
    if loosely:
        return bool(re.match(".*".join(short), long))
    return len(short) < _LONGEST_ABBREVIATION and long.startswith(short)


def _skeleton(label: str) -> str:
    """Return the label without case, accents, punctuation between words, or a plural s.

    Punctuation that carries meaning is kept, so A+ still differs from A-, and 1-5 from 15.
    """
    text = unicodedata.normalize("NFKD", tidy(label).casefold())
    text = re.sub("(?<=[a-z])[\u0300-\u036f]+", "", text).replace("&", " and ")
    text = re.sub(r"(?<=[^\W\d_])[-_ .,/'’]+(?=[^\W_])|(?<=\d)[-_ ]+(?=[^\W\d_])|(?<=[^\W\d_])\.$", "", text)
    return re.sub(r"(?<=[a-z]{4})s$", "", text.replace(" ", "").replace("–", "-"))
