"""Warnings of codes and other units in whole fits, and what --strict makes of them."""

import logging

import numpy as np
import pandas as pd
import pytest

import walkfit
from tests import pooled, public_sets
from tests.fleet import WALKFIT
from tests.fleet import walkfit as command
from tests.private_schedules import undocumented
from walkfit.simulator.world import World
from walkfit_agent.site.sources import FileSource
from walkfit_coordinator.job.job import Job
from walkfit_core.tables import ReadOptions, Writing

pytestmark = pytest.mark.filterwarnings("ignore::walkfit.FitWarning", "ignore::walkfit.NotConvergedWarning")

both = pytest.mark.parametrize("private", [False, True], ids=["open", "private"])


def rooms(rows=80):
    random, sites = np.random.default_rng(0), {}
    for name in ("east", "north", "south", "west"):
        temp, damp, door = random.normal(20, 4, rows), random.uniform(30, 70, rows), random.random(rows) < 0.4
        y = 10 + temp / 2 - damp / 20 + door + random.normal(size=rows)
        sites[name] = pd.DataFrame({"temp": temp, "damp": damp, "door": 1.0 * door, "y": y}).round(2)
    return sites


def written(sites, folder):
    for name, rows in sites.items():
        rows.to_csv(folder / f"{name}.csv", index=False)
    return {name: folder / f"{name}.csv" for name in sites}


def world_of(files, writing=Writing.FINISHED, follow=None, **job):
    sources = {name: FileSource(path, ReadOptions(), writing) for name, path in files.items()}
    return World(Job(target="y", **job), sources, follow=follow)


def fit(sites, target="y", **job):
    return walkfit.fit(sites, target, on="simulator", **job)


@both
@pytest.mark.parametrize("code", [-9999, 3.4e38])
def test_a_code_is_named_by_site_and_column_and_its_value_stays_in_the_log(tmp_path, caplog, code, private):
    sites, reports = rooms(), []
    sites["south"].loc[10, "temp"] = code
    world = world_of(written(sites, tmp_path), private=private)
    world.on_report = lambda name, report: reports.append(report)
    with caplog.at_level(logging.WARNING, "walkfit_agent"):
        [warning] = world.play().warnings
    assert warning.startswith("Site south: column 'temp' has a value that looks like a missing-value code")
    assert "--missing" in warning
    assert ("south.csv, line 12" in warning) != private
    assert f"south.csv, line 12, column 'temp': {code} looks like" in caplog.text
    assert str(code) not in warning.replace(str(tmp_path), "")
    assert not (private and undocumented(reports))


@both
def test_a_code_at_every_site_is_gone_once_it_is_declared(private):
    sites = rooms()
    for rows in sites.values():
        rows.loc[:5, ["temp", "y"]] = -200
    warnings = fit(sites, private=private).warnings
    assert [text.partition(" has ")[0] for text in warnings] == [
        f"Sites east, north, south, west: column {name!r}" for name in ("y", "temp")
    ]
    assert fit(sites, private=private, missing=["-200"], strict=True).converged


@both
@pytest.mark.parametrize(
    ("column", "change", "words"),
    [
        ("temp", lambda x: x * 1.8 + 32, "other units"),
        ("damp", lambda x: x * 1000, "times larger"),
        ("damp", lambda x: x * 1e9, "times smaller"),
        ("y", lambda x: x / 1000, "times smaller"),
        ("door", lambda x: x + 1, "another coding"),
        ("damp", lambda x: x * 0, "the same value in every row"),
    ],
)
def test_a_site_in_other_units_is_the_only_one_named(column, change, words, private):
    sites = rooms()
    sites["north"][column] = change(sites["north"][column])
    [warning] = fit(sites, private=private).warnings
    assert warning.startswith(f"Site north: column {column!r}")
    assert words in warning


@pytest.mark.parametrize(
    "cells", [{"temp": 3.4e38, "damp": 3.4e38}, {"temp": 1.7e308}, {"damp": 1.7976931348623157e308}]
)
def test_an_overflow_that_fails_the_fit_is_named_first_with_its_line(tmp_path, cells):
    sites = rooms()
    sites["west"].loc[3, list(cells)] = list(cells.values())
    with pytest.raises(walkfit.InputError) as error:
        fit(written(sites, tmp_path))
    assert str(error.value).startswith(f"Site west: column {next(iter(cells))!r}")
    assert str(error.value).count("west.csv, line 5.") == len(cells)
    assert "duplicate" not in str(error.value).lower()
    assert "'y'" not in str(error.value)


def test_a_failure_with_another_cause_keeps_its_error_after_the_warning():
    sites = {name: rows.assign(floor=3.0) for name, rows in rooms().items()}
    sites["west"].loc[3, "temp"] = -999
    with pytest.raises(walkfit.InputError, match=r"^Site west: column 'temp'.* 'floor' is constant"):
        fit(sites)


@pytest.mark.parametrize("named", [{"positive": 1}, {"negative": 1}])
def test_a_binary_target_in_another_coding_when_a_class_is_named(named):
    sites = rooms()
    assert fit(sites, "door", loss="logistic", **named).warnings == []
    sites["south"]["door"] += 1
    [warning] = fit(sites, "door", loss="logistic", **named).warnings
    assert warning.startswith("Site south: column 'door' looks to have another coding")


def test_a_code_in_a_binary_target_or_in_the_weights():
    sites = rooms()
    sites["east"].loc[0, "door"] = sites["west"].loc[0, "damp"] = 9999
    result = fit(sites, "door", loss="logistic", positive=1, weights="damp")
    assert [text.partition(" has ")[0] for text in result.warnings] == [
        "Site east: column 'door'",
        "Site west: column 'damp'",
    ]


def test_a_code_in_a_row_or_a_column_that_the_job_leaves_out_is_no_finding():
    sites = rooms()
    sites["east"].loc[0, ["temp", "y"]] = [-9999, np.nan]
    sites["west"].loc[0, "damp"] = -9999
    assert fit(sites, exclude=["damp"]).warnings == []


@both
@pytest.mark.parametrize("fault", ["code", "units", "zero weight"])
def test_a_strict_job_fails_with_the_warning_and_has_no_model(fault, private):
    sites = rooms()
    if fault == "code":
        sites["south"].loc[0, "temp"] = -999
    elif fault == "units":
        sites["south"]["temp"] += 273.15
    else:
        sites["south"]["w"] = [0.0, *[1.0] * 79]
        sites = {name: rows if "w" in rows else rows.assign(w=1.0) for name, rows in sites.items()}
    job = {"private": private, "weights": "w" if fault == "zero weight" else None}
    [warning] = fit(sites, **job).warnings
    result = fit(sites, strict=True, **job)
    assert (result.status, result.coefficients, result.hops) == ("failed", {}, 0)
    assert warning in result.reason


def test_a_strict_job_fails_on_spellings_of_labels_but_not_on_an_idle_flag():
    sites = {name: rows.assign(sex=["male", "female"] * 40) for name, rows in rooms().items()}
    idle = fit(sites, strict=True, categorical=["y"])
    assert (idle.status, len(idle.warnings)) == ("converged", 1)
    sites["west"]["sex"] = ["M", "F"] * 40
    result = fit(sites, strict=True)
    assert result.status == "failed"
    assert "'sex'" in result.reason


def test_a_strict_job_passes_an_altitude_of_zero_and_blocks_of_identifiers():
    sites = {
        name: rows.assign(altitude=height, ticket=np.arange(80) + 100_000 * place)
        for place, ((name, rows), height) in enumerate(zip(rooms().items(), (0, 910, 840, 990), strict=True))
    }
    assert fit(sites, strict=True).converged


def test_a_strict_job_passes_two_sites_that_a_conversion_fits_by_chance():
    first, second, _ = pooled.generate([100] * 3)
    assert fit({"site0": first[:99], "site1": second}, strict=True).converged


@both
def test_a_hospital_that_wrote_zero_for_cholesterol(public_data, private):
    names = public_sets.HEART_COLUMNS.split(",")
    sites = {
        file.suffixes[0][1:]: pd.read_csv(file, names=names, na_values="?")
        for file in public_data.glob("heart-disease/*.data")
    }
    [warning] = fit(sites, "thalach", features=["chol", "age"], private=private).warnings
    assert warning.startswith("Site switzerland: column 'chol' has the same value in every row")


def test_a_strict_job_fails_on_twins():
    sites = rooms()
    assert "identical" in fit(sites | {"copy": sites["east"]}, strict=True).reason


@both
@pytest.mark.parametrize("writing", [Writing.GROWING, Writing.UNKNOWN])
@pytest.mark.parametrize("tail", ["21.5,4", "21.5,40,1,19"])
def test_a_line_that_is_still_being_written_does_not_fail_a_strict_job(tmp_path, tail, writing, private):
    files = written(rooms(), tmp_path)
    files["east"].write_text(files["east"].read_text() + tail)
    outcome = world_of(files, writing, strict=True, private=private).play()
    assert outcome.status == "converged"
    assert "The last line of" in outcome.warnings[0]


def test_a_strict_followed_job_keeps_its_model_until_the_data_is_mended(tmp_path):
    files, fits, models = written(rooms(), tmp_path), [], []
    good = files["north"].read_text()
    edits = iter([good + "-9999,50,1,20\n", good + "21,50,1,20\n", good])
    world = world_of(files, Writing.UNKNOWN, follow=1, strict=True)
    world.on_model = lambda name, model: models.append((len(fits), model.rows))

    def on_fit(outcome):
        fits.append(outcome)
        world.at(5, files["north"].write_text, next(edits))

    world.on_fit = on_fit
    world.play_until(lambda: len(models) == 8, lambda world: None)
    assert [each.status for each in fits] == ["converged", "failed", "converged"]
    assert "Site north: column 'temp'" in fits[1].reason
    assert models == [(1, 320)] * 4 + [(3, 321)] * 4


def test_a_released_agent_is_compared_and_a_strict_job_says_what_it_could_not_check(
    tmp_path, fleet, second_release
):
    sites = rooms()
    sites["east"]["temp"] = sites["east"]["temp"] * 1.8 + 32
    files = written(sites, tmp_path)
    coordinator = fleet.coordinator(2, "--target", "y", "--strict")
    fleet.agent("east", files["east"], program=second_release)
    fleet.agent("west", files["west"])
    result = coordinator.result()
    assert result["status"] == "failed"
    assert "Sites east, west: column 'temp' looks to be in other units" in result["reason"]
    assert result["warnings"][0].startswith("--strict could not check east for missing-value codes")


@both
def test_the_clean_public_sets_raise_no_warning(public_data, private):
    for data in public_sets.without_codes().values():
        assert fit(data.sites, data.target, private=private, algorithm="central-newton").warnings == []


def test_air_quality(public_data):
    file, features = (
        public_data / "air-quality" / "AirQualityUCI.csv",
        ["PT08.S4(NO2)", "PT08.S3(NOx)", "T", "RH"],
    )
    job = {"target": "NO2(GT)", "features": features, "agents": 4}
    assert [text.split("'")[1] for text in fit(file, **job).warnings] == ["NO2(GT)", *features]
    result = fit(file, missing=["-200"], **job)
    assert (result.rows, result.warnings) == (7393, [])
    assert result.coefficients["T"] == pytest.approx(-3.64022, abs=1e-5)


def test_a_private_site_checks_itself_beside_a_released_one(tmp_path, fleet, second_release):
    sites, certs = rooms(), tmp_path / "certs"
    sites["north"]["damp"] *= 1000
    files = written({name: sites[name] for name in ("east", "north", "west")}, tmp_path)
    assert command("certs", certs, "coordinator", *files).returncode == 0
    coordinator = fleet.coordinator(3, "--target", "y", "--private", "--tls", certs / "coordinator")
    for name, file in files.items():
        fleet.agent(name, file, "--tls", certs / name, program=second_release if name == "east" else WALKFIT)
    result = coordinator.result()
    assert result["status"] == "converged"
    assert result["warnings"][0].startswith("Site north: column 'damp' looks to be in other units")
