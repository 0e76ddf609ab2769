"""The version of an agent's rows, and the copy of them under its --state."""

import dataclasses
import stat

import numpy as np
import pandas as pd
import pytest

from walkfit_agent.site import stored_rows
from walkfit_agent.site.snapshot import Snapshots
from walkfit_agent.site.sources import FileSource, HeldSource
from walkfit_core.tables import ReadOptions, as_table
from walkfit_core.wire.coordinator_pb2 import Version

FRAME = pd.DataFrame(
    {
        "x": [1.5, np.nan, -3.0, 4.0, 5.0],
        "kind": ["pear", "äpple", None, "pear", "fig"],
        "size": pd.Categorical(["S", "L", "S", "L", "M"], categories=["S", "M", "L"], ordered=True),
    }
)
NONE = Version()


def take(frame, earlier=NONE, run="run", **settings):
    return Snapshots(HeldSource(as_table(frame)), **settings).take(run, earlier)


def plain(value):
    """A table as something that `assert_equal` compares in full."""
    if dataclasses.is_dataclass(value):
        return {each.name: plain(getattr(value, each.name)) for each in dataclasses.fields(value)}
    return [plain(item) for item in value] if isinstance(value, tuple) else value


@pytest.mark.parametrize(
    "other",
    [
        FRAME.assign(x=[np.nextafter(1.5, 2), np.nan, -3.0, 4.0, 5.0]),
        FRAME.assign(kind=["äpple", "pear", None, "pear", "fig"]),
        FRAME.assign(kind=["pear", "äpple", "pear", "pear", "fig"]),
        FRAME.assign(kind=["plum", "äpple", None, "plum", "fig"]),
        FRAME.rename(columns={"x": "z"}),
        FRAME[::-1],
        FRAME[:4],
    ],
)
def test_any_change_of_a_cell_or_a_name_changes_the_version(other):
    assert take(other)[1].digest != take(FRAME)[1].digest == take(FRAME.copy())[1].digest


def test_a_digest_cannot_be_made_without_the_key_or_matched_across_runs():
    digests = {take(FRAME, run=run, key=key)[1].digest for run in "ab" for key in (b"", b"one", b"two")}
    assert len(digests) == 6


def test_words_that_are_renumbered_and_nans_of_another_sign_are_the_same_rows():
    table = as_table(FRAME)
    x, kind, size = table.columns
    codes = np.where(kind.codes < 0, -1, len(kind.words) - 1 - kind.codes).astype(np.int32)
    kind = dataclasses.replace(kind, words=kind.words[::-1], codes=codes, numbers=-kind.numbers)
    renumbered = dataclasses.replace(table, columns=(x, kind, size))
    assert Snapshots(HeldSource(renumbered)).take("run", NONE)[1] == take(FRAME)[1]


def test_rows_that_have_only_grown_are_cut_back_even_if_new_words_came():
    _, first = take(FRAME[:3])
    table, version = take(FRAME, first)
    assert (table.rows, version) == (3, first)
    assert take(FRAME.assign(x=1.0), first)[0].rows == 5


def test_a_file_whose_later_rows_bring_the_first_word_is_cut_back_too(tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("x,y\n1,2\n3,4\n")
    _, first = Snapshots(FileSource(path, ReadOptions())).take("run", NONE)
    path.write_text("x,y\n1,2\n3,4\nbroken,6\n")
    assert Snapshots(FileSource(path, ReadOptions())).take("run", first)[1] == first


def test_a_log_that_has_rotated_and_gained_a_column_is_cut_back_too(tmp_path):
    def take_log(earlier):
        return Snapshots(FileSource(tmp_path / "log*", ReadOptions())).take("run", earlier)[1]

    (tmp_path / "log").write_text('{"x": 1, "y": 2}\n')
    first = take_log(NONE)
    (tmp_path / "log").rename(tmp_path / "log.1")
    (tmp_path / "log").write_text('{"new": "word", "y": 4, "x": 3}\n')
    assert take_log(first) == first != take_log(NONE)


def test_a_copy_is_whole_and_for_its_owner_alone(tmp_path):
    table = as_table(FRAME).warned("Look at this.")
    stored_rows.write(tmp_path / "new", "run", table)
    np.testing.assert_equal(plain(next(stored_rows.read(tmp_path / "new", "run"), None)), plain(table))
    assert next(stored_rows.read(tmp_path / "new", "another"), None) is None
    assert [stat.S_IMODE(path.stat().st_mode) for path in (tmp_path / "new").iterdir()] == [0o600]


def test_a_copy_serves_only_the_version_that_the_run_asks_for(tmp_path):
    changed = FRAME.assign(x=7.0)
    for earlier, run, expected in [("own", "run", FRAME), ("none", "run", changed), ("own", "next", changed)]:
        _, own = take(FRAME, folder=tmp_path)
        table, _ = take(changed, own if earlier == "own" else NONE, run, folder=tmp_path)
        np.testing.assert_array_equal(table.column("x").numbers, expected["x"])


def test_another_agents_copy_is_not_taken_for_ones_own(tmp_path):
    _, own = take(FRAME, folder=tmp_path)
    take(FRAME.assign(x=7.0), folder=tmp_path)
    assert take(FRAME, own, folder=tmp_path)[1] == own


def test_a_damaged_copy_is_no_error_and_never_other_rows(tmp_path):
    table = as_table(FRAME[["x"]])
    stored_rows.write(tmp_path, "run", table)
    [path] = tmp_path.iterdir()
    whole, refused = path.read_bytes(), 0
    for at in range(0, len(whole), 2):
        path.write_bytes(whole[:at])
        assert next(stored_rows.read(tmp_path, "run"), None) is None
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x41]) + whole[at + 1 :])
        if (read := next(stored_rows.read(tmp_path, "run"), None)) is None:
            refused += 1
        else:
            np.testing.assert_equal(plain(read), plain(table))
    assert refused > len(whole) / 4


def test_a_folder_that_cannot_be_written_costs_only_a_warning(tmp_path, caplog):
    (tmp_path / "file").touch()
    assert take(FRAME, folder=tmp_path / "file")[1] == take(FRAME)[1]
    assert "Cannot keep the rows" in caplog.text


def test_a_discarded_copy_leaves_nothing_behind(tmp_path):
    take(FRAME, folder=tmp_path)
    for _ in range(2):
        Snapshots(HeldSource(as_table(FRAME)), folder=tmp_path).discard()
    assert not list(tmp_path.iterdir())


def test_the_rows_of_a_run_that_never_finished_outlast_the_start_of_the_next(tmp_path):
    rows = [as_table({"y": [value, 2.0]}) for value in (1.0, 3.0, 5.0)]
    versions = [Snapshots(HeldSource(each), folder=tmp_path).take("run", Version())[1] for each in rows]
    snapshots = Snapshots(HeldSource(rows[2]), folder=tmp_path)
    assert snapshots.take("run-2", versions[0])[1] == versions[0]
    snapshots.discard()
    assert not list(tmp_path.iterdir())
