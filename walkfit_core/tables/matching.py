"""Which of a model's levels a site's label is, where the two are not spelled alike."""

from collections.abc import Collection, Sequence

from walkfit_core.tables.spelling import code_key, label_key, tidy

#: The ways to write no and yes. The key of false is also that of 0, and that of true is also that of 1.
ANSWER_PAIRS = (("no", "yes"), ("N", "Y"), ("false", "true"))

#: By a label's key, its pair and whether it means yes.
ANSWERS = {label_key(word): (pair, word == pair[1]) for pair in ANSWER_PAIRS for word in pair}

#: A question has few answers besides yes and no, such as "unknown". More labels than this are something else.
_MAX_ANSWERS = 8


def answer(label: str) -> bool | None:
    """True for a way to write yes, False for a way to write no, and otherwise None."""
    found = ANSWERS.get(label_key(label))
    return found[1] if found else None


def is_answer_word(label: str) -> bool:
    """Whether the label is a yes or a no in letters. 1 and 0 may mean anything."""
    return answer(label) is not None and tidy(label)[0].isalpha()


def are_answers(labels: Collection[str]) -> bool:
    """Whether a column with these labels holds yes and no. The N of N, S, E and W is not a no."""
    if all(answer(label) is not None for label in labels):
        return bool(labels)
    meanings = {answer(label) for label in labels if is_answer_word(label)}
    others = {label_key(label) for label in labels} - ANSWERS.keys()
    return len(meanings) == 2 and len(others) <= _MAX_ANSWERS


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
        self._by_meaning: dict[str | bool | None, list[int]] = {}
        for position, level in enumerate(levels):
            self._by_meaning.setdefault(label_key(level), []).append(position)
        for position, level in enumerate(levels if are_answers(levels) else ()):
            if (meaning := answer(level)) is not None:
                self._by_meaning.setdefault(meaning, []).append(position)

    def find(self, label: str) -> int | None:
        """The position of the one level that `label` can mean, or None."""
        if (position := self._by_code.get(code_key(label))) is not None:
            return position
        found = self._by_meaning.get(label_key(label)) or self._by_meaning.get(answer(label), [])
        return found[0] if len(found) == 1 else None


def labels_meant(named: str, labels: Collection[str], *, are_codes: bool) -> set[str]:
    """Those of a binary target's `labels` that belong to the class called `named`."""
    if answer(named) is not None and are_answers(labels):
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
