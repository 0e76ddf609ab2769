"""A followed log is parsed from where the last reading stopped, and gives what a fresh reading would."""

import gzip
import json
import random
import tracemalloc

import pytest

from tests.core.tables.logs import in_full
from walkfit_agent.site.sources import FileSource
from walkfit_core.errors import DataError
from walkfit_core.tables import ReadOptions, delimited, json_lines, read_table

USUAL = ["1", "2", "30", "1.5", "7.25"]
ODD = ["", "NA", "-", "+", "007", "1.50", "1e3", "0.12345", "pear", "Évry", "1,5", "two\nlines", "# note"]


@pytest.fixture
def parsed(monkeypatch):
    """Makes blocks small, and lists the length of each that is parsed."""
    lengths = []
    monkeypatch.setattr(delimited, "SAMPLE_ROWS", 4)
    for module, parser in [(delimited, delimited._Parser), (json_lines, json_lines.JsonLinesSheet)]:

        def add(self, builder, block, *others, add=parser.add):
            lengths.append(len(block))
            return add(self, builder, block, *others)

        monkeypatch.setattr(module, "BLOCK_CHARACTERS", 40)
        monkeypatch.setattr(parser, "add", add)
    return lengths


def random_log(rng):
    separator, oddity = rng.choice([",", ";", None]), rng.choice([0.02, 0.2])
    lines = [] if separator is None else [separator.join("abc")]
    for row in range(60):
        usual = USUAL[:3] if row < 10 else USUAL
        cells = [rng.choice(ODD if rng.random() < oddity else usual) for _ in "abc"]
        if separator is None:
            values = [float(cell) if cell in USUAL else cell for cell in cells]
            lines.append(json.dumps(dict(zip(rng.sample("abcdef"[: 3 + row // 15], 3), values, strict=True))))
        else:
            lines.append(separator.join(f'"{cell}"' if {",", "\n"} & set(cell) else cell for cell in cells))
    text = "\n".join([*lines, ""]).replace("\n", rng.choice(["\n", "\r\n"]))
    return text.encode(rng.choice(["utf-8", "utf-8", "utf-16", "cp1252"]))


def outcome(read):
    try:
        return in_full(read())
    except DataError as error:
        return str(error)


@pytest.mark.parametrize("seed", range(20))
def test_a_log_that_grows_or_is_edited_gives_the_table_of_a_fresh_reading(tmp_path, parsed, seed):
    rng, path = random.Random(seed), tmp_path / "log"
    content, source = bytearray(random_log(rng)), FileSource(path, ReadOptions())
    for size in [*sorted(rng.sample(range(len(content)), 8)), len(content)]:
        if rng.random() < 0.2 and (at := content.find(b"2", rng.randrange(size + 1))) >= 0:
            content[at] = ord("4")
        path.write_bytes(content[:size])
        followed = outcome(source)
        assert followed == outcome(lambda: read_table(path, writing=source.writing))


@pytest.mark.parametrize(("header", "row"), [("x,y\n", "{},2\n"), ("", '{{"x": {}}}\n')])
@pytest.mark.parametrize("name", ["log", "log*"])
def test_only_the_last_block_and_the_new_rows_are_parsed(tmp_path, parsed, header, row, name):
    source, text = FileSource(tmp_path / name, ReadOptions()), header
    for rows in range(500, 2000, 500):
        text += (new := "".join(map(row.format, range(rows - 500, rows))))
        (tmp_path / "log").write_text(text)
        parsed.clear()
        assert source().column("x").numbers.tolist() == list(range(rows))
        assert len(new) <= sum(parsed) < len(new) + 60


@pytest.mark.parametrize("delayed", [False, True])
def test_compressing_a_file_does_not_have_it_parsed_again(tmp_path, parsed, delayed):
    source = FileSource(tmp_path / "log*", ReadOptions())
    for day in range(1, 6):
        (tmp_path / f"log-{day}").write_text(text := "x,y\n" + f"{day},2\n" * 500)
        if (old := tmp_path / f"log-{day - 1 - delayed}").exists():
            old.with_suffix(".gz").write_bytes(gzip.compress(old.read_bytes()))
            old.unlink()
        parsed.clear()
        assert source().rows == 500 * day
        assert len(text) <= sum(parsed) < len(text) + 60


def test_resuming_does_not_hold_the_old_rows_beside_the_new(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 2**14)
    monkeypatch.setattr(delimited, "check_shape", lambda *_: None)  # it allocates memory, but uses none
    path, row = tmp_path / "log", ",".join("1" * 20) + "\n"
    path.write_text(",".join("abcdefghijklmnopqrst") + "\n" + row * 30_000)
    source = FileSource(path, ReadOptions())
    tracemalloc.start()
    try:
        source()
        with path.open("a") as file:
            file.write(row)
        tracemalloc.reset_peak()
        assert source().rows == 30_001
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.6 * 8 * 20 * 30_000
