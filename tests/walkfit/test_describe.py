"""`walkfit describe`, on files and on a standing fleet."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.fleet import walkfit
from tests.private_schedules import undocumented
from tests.standing import connected, request, standing
from walkfit import sites as naming
from walkfit.client import Client
from walkfit.simulator.describing import DescribedWorld
from walkfit_agent.audit.audit_file import AuditFile
from walkfit_agent.audit.auditor import Auditor
from walkfit_agent.site.allowed_columns import AllowedColumns
from walkfit_agent.site.rules import Rules
from walkfit_coordinator.run.summary_run import SummaryRequest
from walkfit_core.errors import InputError
from walkfit_core.tables import ReadOptions

both = pytest.mark.parametrize("private", [False, True], ids=["open", "private"])


def clinics(rows=60):
    random = np.random.default_rng(0)
    return {
        name: pd.DataFrame(
            {
                "visit": [f"{name}-visit-{i}" for i in range(rows)],
                "day": pd.date_range("2024-01-01", periods=rows).astype(str),
                "temp": np.where(np.arange(rows) < 4, np.nan, random.normal(20, 4, rows).round(1)),
                "ward": random.choice(["left", "right", "top"], rows),
                "y": random.normal(1e9, 1, rows),
            }
        )
        for name in ("east", "north", "south", "west")
    }


def written(sites, folder):
    for name, rows in sites.items():
        rows.to_csv(folder / f"{name}.csv", index=False)
    return {name: folder / f"{name}.csv" for name in sites}


@pytest.fixture
def world(tmp_path):
    def make(sites, **options):
        sources = naming.split(written(sites, tmp_path), "", ReadOptions(), None, None)
        return DescribedWorld(SummaryRequest(**options), sources)

    return make


def by_name(summary):
    return {column["name"]: column for column in summary["columns"]}


def assert_figures(entry, values):
    assert (entry["count"], entry["missing"]) == (values.count(), values.isna().sum())
    assert (entry["mean"], entry["sd"]) == pytest.approx((values.mean(), values.std()), rel=1e-6)


@both
def test_the_figures_are_those_of_pandas(world, private):
    sites, reports = clinics(), []
    fleet = world(sites, private=private)
    fleet.on_report = lambda name, report: reports.append(report)
    summary, whole = fleet.describe(), pd.concat(sites.values())
    columns = by_name(summary)
    assert [column["kind"] for column in columns.values()] == [
        "identifier",
        "date",
        "number",
        "text",
        "number",
    ]
    assert (summary["rows"], summary["warnings"]) == (240, [])
    assert_figures(columns["temp"], whole["temp"])
    assert_figures(columns["y"], whole["y"])
    assert columns["ward"]["labels"] == whole["ward"].value_counts().to_dict()
    assert not any(b"-visit-" in report.SerializeToString() for report in reports)
    if private:
        assert "sites" not in json.dumps(summary)
        assert not undocumented(reports)
    else:
        assert_figures(columns["temp"]["sites"]["west"], sites["west"]["temp"])
        assert columns["ward"]["sites"]["west"]["labels"] == sites["west"]["ward"].value_counts().to_dict()


@both
def test_bad_cells_and_different_columns_are_described_and_not_refused(world, private):
    sites = clinics()
    sites["east"]["temp"] = sites["east"]["temp"].astype(object).mask(lambda x: x.index == 8, "ERR")
    sites["north"] = sites["north"].drop(columns="ward").assign(extra=np.arange(60.0))
    sites["south"] = sites["south"].rename(columns={"temp": "Temp"})
    summary = world(sites, private=private).describe()
    columns = by_name(summary)
    assert (columns["temp"]["count"], columns["temp"]["notes"]) == (4 * 56 - 1, ["mixed at east"])
    assert (columns["ward"]["count"], columns["ward"]["notes"]) == (180, ["absent at north"])
    assert columns["extra"]["mean"] == (None if private else 29.5)
    [warning] = summary["warnings"]
    assert warning.startswith("Site east: ")
    assert ("line 10, column 'temp'" in warning) != private
    assert "ERR" not in json.dumps(summary)


@both
def test_the_warnings_are_those_of_a_fit(world, private):
    sites = clinics()
    sites["east"].loc[5, "y"] = -9999
    sites["north"]["temp"] = sites["north"]["temp"] * 1.8 + 32
    sites["south"]["ward"] = sites["south"]["ward"].str[0].str.upper()
    code, units, spelling = world(sites, private=private).describe()["warnings"]
    assert code.startswith("Site east: column 'y' has a value that looks like a missing-value code")
    assert units.startswith("Site north: column 'temp' looks to be in other units")
    assert "'ward'" in spelling
    summary = world(sites, private=private, missing=("y=-9999",), features=("y",)).describe()
    assert (summary["warnings"], by_name(summary)["y"]["missing"]) == ([], 1)


@both
def test_an_overflow_spoils_no_other_column(world, private):
    sites = clinics()
    sites["east"].loc[[5, 6], "temp"] = 1.7e308
    summary = world(sites, private=private).describe()
    assert_figures(by_name(summary)["y"], pd.concat(sites.values())["y"])
    assert summary["warnings"][0].startswith("Site east: column 'temp'")
    json.dumps(summary, allow_nan=False)


def test_no_figure_of_one_or_two_rows_leaves_a_site(world):
    sites, reports = clinics(), []
    sites["east"]["temp"] = [31.25, 17.5, *[np.nan] * 58]
    sites["east"]["ward"] = ["secret", *["left"] * 40, *["right"] * 19]
    sites["east"]["y"] = [1.0, *[0.0] * 59]
    fleet = world(sites)
    fleet.on_report = lambda name, report: reports.append(report) if name == "east" else None
    columns = by_name(fleet.describe())
    for name in ("temp", "y"):
        assert (columns[name]["sites"]["east"]["kind"], columns[name]["sites"]["east"]["mean"]) == (
            "withheld",
            None,
        )
    assert_figures(columns["y"], pd.concat(sites.values())["y"][60:])
    ward = columns["ward"]["sites"]["east"]
    assert (ward["labels"], ward["other_labels"]) == ({"left": 40}, 20)
    [answer] = [report.summary for report in reports if report.HasField("summary")]
    assert not any(answer.sums)
    assert not any(b"secret" in report.SerializeToString() for report in reports)


def test_free_text_is_not_listed_even_where_a_phrase_recurs(world):
    notes = [*["Seen by the night nurse"] * 55, *(f"Called her son {n} times" for n in range(5))]
    summary = world({name: rows.assign(note=notes) for name, rows in clinics().items()}).describe()
    assert by_name(summary)["note"]["kind"] == "identifier"
    assert "nurse" not in json.dumps(summary)


@both
def test_site_rules_hold(world, tmp_path, private):
    sites = clinics() | {"small": clinics(10)["east"]}
    sites["west"]["ward"] = [*["left"] * 30, *["right"] * 23, *["cellar"] * 7]
    fleet = world(sites, private=private)
    fleet.rules["small"] = Rules(min_rows=11)
    fleet.rules["west"] = Rules(min_cell=8, columns=AllowedColumns(["ward", "y"]))
    fleet.rules["north"] = Rules(private=True)
    fleet.auditors["west"] = Auditor(AuditFile(tmp_path / "audit"), "west")
    summary = fleet.describe()
    assert summary["agents_missing"] == (["small"] if private else ["north", "small"])
    assert by_name(summary)["temp"]["notes"] == ["absent at west"]
    assert by_name(summary)["ward"]["other_labels"] == 30
    assert "cellar" not in json.dumps(summary)
    lines = [json.loads(line) for line in (tmp_path / "audit").read_text().splitlines()]
    assert (lines[0]["columns"], lines[0]["labels_of"]) == (["ward", "y"], ["ward"])
    assert ("masked" if private else "summary") in [line["answer"] for line in lines]


@pytest.mark.parametrize("option", ["features", "exclude", "categorical", "without"])
def test_a_misspelt_name_is_refused(world, option):
    with pytest.raises(InputError, match="tpm"):
        world(clinics(), **{option: ("tpm",)}).describe()


def test_the_command_on_one_file(tmp_path):
    sites = clinics()
    pd.concat(sites, names=["clinic"]).reset_index(level=0).to_csv(tmp_path / "all.csv", index=False)
    shown = walkfit("describe", tmp_path / "all.csv", "--site-column", "clinic", "--without", "west")
    assert shown.returncode == 0, shown.stderr
    assert shown.stdout.startswith("180 rows at 3 sites\n")
    assert f"{sites['north']['temp'].mean():.6g}" in shown.stdout
    assert "Left out: west." in shown.stdout


def fits(client, id, number):
    return client.watch(id, enough=lambda status: status.fit.number >= number).fit


def grow(file):
    with file.open("a") as out:
        out.write("new,2025-01-01,21.5,left,1000000000.5\n")


def test_beside_a_followed_job_with_a_released_agent(tmp_path, fleet, second_release):
    sites = clinics()
    files = written({name: sites[name] for name in ("east", "west")}, tmp_path)
    with standing(fleet.coordinator_address) as address:
        client = Client(address, None)
        fleet.agent("east", files["east"], "--state", tmp_path / "state")
        fleet.agent("west", files["west"], program=second_release)
        connected(client, 2)
        id = client.submit(request(expect=2, follow=0.5, features=("temp",))).id
        fits(client, id, 1)
        shown = walkfit("describe", "--coordinator", address, "--json")
        summary = json.loads(shown.stdout)
        assert_figures(by_name(summary)["temp"], sites["east"]["temp"])
        assert "cannot take `walkfit describe`; upgrade it" in summary["reasons_missing"]["west"]
        assert fits(client, id, 1).number == 1
        grow(files["east"])
        assert json.loads(fits(client, id, 2).result.json)["rows"] == 2 * 56 + 1


def test_beside_a_private_job_it_is_refused(tmp_path, fleet):
    files = written({name: rows for name, rows in clinics().items() if name != "west"}, tmp_path)
    certs = tmp_path / "certs"
    assert walkfit("certs", certs, "coordinator", *files, "--operator", "ann").returncode == 0
    with standing(fleet.coordinator_address, tls=certs / "coordinator") as address:
        client = Client(address, certs / "ann")
        for name, file in files.items():
            fleet.agent(name, file, "--tls", certs / name)
        connected(client, 3)
        id = client.submit(request(expect=3, follow=0.5, features=("temp",), private=True)).id
        fits(client, id, 1)
        for private in (False, True):
            with pytest.raises(InputError, match="could give a row away"):
                client.describe(SummaryRequest(private=private), expect=3)
        client.cancel(id)
        assert client.describe(SummaryRequest(private=True), expect=3)["rows"] == 180
