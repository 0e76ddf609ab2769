"""Matching a site's labels to a model's levels, where the two may be spelled differently.

In this module an "answer" is a label that means yes or no, such as Y, no, true or 0.
"""

from collections.abc import Collection, Iterable, Sequence

from walkfit_core.tables.spelling import code_key, label_key, tidy

#: The ways to write no and yes. The key of false is also that of 0, and that of true is also that of 1.
ANSWER_PAIRS = (("no", "yes"), ("N", "Y"), ("false", "true"))

#: Maps an answer's `label_key` to the pair that it belongs to, and whether it means yes.
ANSWERS = {label_key(word): (pair, word == pair[1]) for pair in ANSWER_PAIRS for word in pair}

#: A yes/no column may have this many other labels, such as "unknown". With more, it is not a yes/no column.
_MAX_ANSWERS = 8


def answer(label: str) -> bool | None:
    """Return True if the label is a way to write yes, False if it is a way to write no, or else None."""
    found = ANSWERS.get(label_key(label))
    return found[1] if found else None


def is_answer_word(label: str) -> bool:
    """Whether the label is a yes or a no in letters. 1 and 0 are left out, as they may mean anything."""
    return answer(label) is not None and tidy(label)[0].isalpha()


def answer_pairs(labels: Iterable[str]) -> list[tuple[str, str]]:
    """For each label that can be a yes or a no, the pair of words that it belongs to."""
    return [ANSWERS[key][0] for key in map(label_key, labels) if key in ANSWERS]


def are_answers(labels: Collection[str]) -> bool:
    """Whether one file's labels, or one model's levels, are those of a yes/no column with one spelling.

    If there are other labels too, both words of a pair must be present. So neither the N of N, S, E and W nor
    the 0 of 0, 1 and 2 is taken for a no.
    """
    answers = [label for label in labels if answer(label) is not None]
    if len(set(answer_pairs(answers))) != 1 or len(set(map(answer, answers))) < len(answers):
        return False
    others = len(labels) - len(answers)
    return not others or (sum(map(is_answer_word, answers)) == 2 and others <= _MAX_ANSWERS)


def share_answers(sites: Collection[Collection[str]]) -> bool:
    """Whether the sites' different labels for yes may be merged into one level, and likewise those for no.

    `sites` holds each site's labels. Every site that has a yes or a no must pass `are_answers`, and both
    words of some pair must occur in the fleet.
    """
    words = {label_key(label) for labels in sites for label in labels if is_answer_word(label)}
    has_pair = any(words.issuperset(map(label_key, pair)) for pair in ANSWER_PAIRS)
    return has_pair and all(are_answers(labels) for labels in sites if answer_pairs(labels))


def spellings_of_one_answer(labels: Collection[str]) -> list[str]:
    """Return two or more different labels that may all mean no, or else all mean yes, if there are such.

    If the only answer in letters is N or Y, as with N beside 0, the result is empty.
    """
    words = [label_key(label) for label in labels if is_answer_word(label)]
    if words in ([], ["n"], ["y"]):
        return []
    groups = ([label for label in labels if answer(label) is meaning] for meaning in (False, True))
    return next((group for group in groups if len(set(map(label_key, group))) > 1), [])


def is_written_as_code(label: str) -> bool:
    """Whether the label is a number in another form than its shortest, as 042, 1E2 and 2.50 are."""
    return code_key(label) != label_key(label)


class LevelIndex:
    """An index that finds a label among the levels of a category.

    The closest spelling wins. So a model that has both 042 and 0042, or both Y and yes, keeps them apart, and
    one that has only 42, or only yes, takes either.
    """

    def __init__(self, levels: Sequence[str]) -> None:
        self._by_code = {code_key(level): position for position, level in enumerate(levels)}
        self._by_key: dict[str, list[int]] = {}
        for position, level in enumerate(levels):
            self._by_key.setdefault(label_key(level), []).append(position)
        answers = levels if are_answers(levels) else ()
        self._by_answer = {
            meaning: position for position, meaning in enumerate(map(answer, answers)) if meaning is not None
        }

    def find_all(self, labels: Collection[str]) -> list[int | None]:
        """Return the position among the levels of each of one file's labels, or None where none matches."""
        holds_answers = are_answers(labels)
        return [self._find(label, answer(label) if holds_answers else None) for label in labels]

    def _find(self, label: str, meaning: bool | None) -> int | None:
        if (position := self._by_code.get(code_key(label))) is not None:
            return position
        if found := self._by_key.get(label_key(label)):
            return found[0] if len(found) == 1 else None
        return None if meaning is None else self._by_answer.get(meaning)


def labels_meant(named: str, labels: Collection[str], *, are_codes: bool) -> set[str]:
    """Return those of a binary target's `labels` that belong to the class which the job calls `named`."""
    # A class called N or Y need not mean no or yes, so it does not match a site's 0 or 1.
    is_letter_among_numbers = label_key(named) in ("n", "y") and not any(map(is_answer_word, labels))
    if answer(named) is not None and are_answers(labels) and not is_letter_among_numbers:
        alike = {label for label in labels if answer(label) == answer(named)}
    else:
        alike = {label for label in labels if label_key(label) == label_key(named)}
    if not is_written_as_code(named):
        return alike
    return {
        label
        for label in alike
        if code_key(label) == code_key(named) or not (are_codes or is_written_as_code(label))
    }
