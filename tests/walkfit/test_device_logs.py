"""Databases, JSON lines and rotated logs, through the commands and the Python interface."""

import gzip
import sqlite3
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest

import walkfit
from tests import pages, pooled
from tests.fleet import wait_for
from walkfit import sites
from walkfit_core.errors import InputError

GUIDE = Path(__file__).parents[2] / "docs/how-to/read-device-logs.md"


def test_the_guide_runs_as_it_is_written(tmp_path):
    pages.follow(GUIDE.read_text(), tmp_path, tmp_path / "transcript")


def test_each_file_or_pattern_is_one_site_and_no_file_is_in_two(tmp_path):
    for name in ("a.csv", "a.csv.1", "b.csv"):
        (tmp_path / name).write_text(f"y,{name[-1]}\n1,2\n")

    def split(*names):
        return sites.split([tmp_path / name for name in names], "y", walkfit.ReadOptions(), None, None)

    assert {name: source().rows for name, source in split("a.csv*", "b.csv").items()} == {"a": 2, "b": 1}
    with pytest.raises(InputError, match=r"b\.csv is named twice"):
        split("*.csv", "b.csv")
    with pytest.raises(InputError, match="none matches it"):
        split("c*")


@pytest.mark.parametrize("output", ["model_out", "audit"])
def test_an_agent_refuses_to_write_a_file_that_its_pattern_would_read(tmp_path, output):
    (tmp_path / "log.json").write_text('{"y": 1}\n')
    with pytest.raises(InputError, match="is this agent's data"):
        walkfit.start_agent(
            "a", tmp_path / "*.json", coordinator="127.0.0.1:1", **{output: tmp_path / "o.json"}
        )


def test_an_agent_refuses_a_state_folder_whose_model_its_pattern_would_read(tmp_path):
    (tmp_path / "log.json").write_text('{"y": 1}\n')
    with pytest.raises(InputError, match=r"model\.json is this agent's data"):
        walkfit.start_agent("a", tmp_path / "*.json", coordinator="127.0.0.1:1", state=tmp_path)


def test_a_followed_model_takes_in_commits_appended_lines_and_rotations(fleet, tmp_path):
    frames, models = pooled.generate([60, 60, 60]), []
    logs = tmp_path / "logs"
    logs.mkdir()
    with ExitStack() as stack:
        logger = stack.enter_context(closing(sqlite3.connect(logs / "a.db")))
        logger.execute("pragma journal_mode = wal")

        def log(rows):
            a, b, c = (frame[rows] for frame in frames)
            a.to_sql("readings", logger, index=False, if_exists="append")
            b.to_json(logs / "b.jsonl", orient="records", lines=True, mode="a", double_precision=15)
            c[c.columns[:: 1 if rows.start else -1]].to_csv(logs / "new", index=False)
            (logs / "new").rename(logs / "c.csv")

        log(slice(0, 30))
        fleet.coordinator(3, "--target", "y", "--follow", "--interval", 0.1)
        for name, data in {"a": "a.db", "b": "b.jsonl", "c": "c.csv*"}.items():
            on_model = models.append if name == "a" else None
            stack.enter_context(
                walkfit.start_agent(
                    name, logs / data, coordinator=fleet.coordinator_address, on_model=on_model
                )
            )
        assert wait_for(lambda: models)[0].rows == 90
        (logs / "c.csv.1.gz").write_bytes(gzip.compress((logs / "c.csv").read_bytes()))
        log(slice(30, 60))
        wait_for(lambda: models[-1].rows == 180)
    rows = np.vstack([frame.to_numpy() for frame in frames])
    expected = np.linalg.lstsq(np.column_stack([np.ones(180), rows[:, :-1]]), rows[:, -1])[0]
    found = [models[-1].intercept, *(models[-1].coefficients[name] for name in frames[0].columns[:-1])]
    np.testing.assert_allclose(found, expected, atol=1e-4)
