"""The dashboard and the report, in a real browser."""

import pytest
from playwright.sync_api import expect

from tests.collector.telemetry import (
    HOSTILE,
    batch,
    device,
    ending,
    events,
    failed_refit,
    incident,
    opening,
    plan,
    refit,
    run_id,
    status,
)
from walkfit_collector.access import Access
from walkfit_collector.report import write_report
from walkfit_core.errors import InputError
from walkfit_core.wire import collector_pb2 as pb

pytestmark = [pytest.mark.browser, pytest.mark.xdist_group("dashboard")]


@pytest.fixture
def open_report(page, store, tmp_path):
    def open_report(run=None):
        write_report(store, tmp_path / "report.html", run)
        page.goto((tmp_path / "report.html").as_uri())

    return open_report


def fleet(names, times, run="run", **fields):
    return [batch(name, times, lag=1 + i / len(names), run=run, **fields) for i, name in enumerate(names)]


def test_the_page_follows_a_run_from_nothing_to_its_result(page, serve, store, clock):
    page.goto(f"http://{serve().http}/")
    expect(page.get_by_text("No runs yet")).to_be_visible()

    store.record([opening(["a", "b"]), *fleet("ab", [1, 2])])
    expect(page.locator("#measure")).to_have_text("Residual")
    expect(page.locator("#status")).to_have_text("running")

    clock.now += 10
    expect(page.locator("#agents [data-state=silent]")).to_have_count(2)

    store.record(
        [*fleet("a", [9, 10], after_gap=True), incident(10, pb.Incident.AGENT_DOWN, "b"), ending(10)]
    )
    expect(page.locator("#measure")).to_have_text("Accuracy")
    expect(page.locator("#agents tr", has=page.locator("[data-state=down]"))).to_contain_text("b")
    for mark in (".gap", ".fault", ".epoch"):
        expect(page.locator(f"#by-time {mark}")).to_have_count(1)
    assert page.locator("#by-time .curve").get_attribute("d").count("M") == 2
    expect(page.locator("#coefficients tbody tr").last).to_have_text("dose−4.00000.200")

    serve.stop()
    expect(page.locator("#connection")).to_have_text("disconnected")
    expect(page.locator("#status")).to_have_text("converged")
    page.errors[:] = [error for error in page.errors if "net::ERR_" not in error]


def test_a_followed_job_is_one_thing_through_refits_and_a_takeover(page, serve, store, clock):
    for number in range(3):
        store.record(refit(number, terms=HOSTILE[:3]))
        clock.now += 60
    page.goto(f"http://me:sesame@{serve(access=Access(token='sesame')).http}/")
    figures, state = page.locator("#launch-figures"), page.locator("#status")
    expect(figures).to_contain_text("age60 s")
    expect(page.locator("#trends bdi")).to_have_text(HOSTILE[:3])
    expect(page.locator("#trends strong").last).to_have_text("2.0000")

    # A refit that has only just begun leaves the last one's result on the page.
    store.record_run(opening("ab", run_id(3), leader="coordinator", followed=True))
    expect(page.locator("#siblings tbody tr")).to_have_count(4)
    expect(state).to_have_text("following")
    expect(page.locator("#coefficients tbody tr")).to_have_count(3)

    clock.now += 30
    expect(state).to_have_text("followingsilent")

    for number in (4, 5):
        store.record(refit(number, "a", HOSTILE[:3]))
        clock.now += 10
    expect(figures).to_contain_text("a deputy, since")
    expect(state).to_have_text("following")
    expect(page.locator("#trends .deputy")).to_have_count(3)
    expect(page.locator("#runs tbody tr")).to_have_count(1)
    page.locator("#siblings tr", has_text="superseded").get_by_role("link").first.click()
    expect(page.locator("#reason")).to_contain_text("lost its leader")


@pytest.mark.parametrize("live", [True, False], ids=["live", "report"])
def test_hostile_names_stay_text(page, serve, store, open_report, live):
    run = HOSTILE[0]
    store.record([opening(HOSTILE, run, terms=HOSTILE[:3], target=HOSTILE[1]), *fleet(HOSTILE, [1, 2], run)])
    store.record([incident(1, pb.Incident.AGENT_DOWN, HOSTILE[1], run), ending(2, run)])
    page.goto(f"http://{serve().http}/") if live else open_report()
    expect(page.locator("#title")).to_contain_text(HOSTILE[1])
    assert sorted(page.locator("#agents .name").all_text_contents()) == sorted(HOSTILE)
    assert page.locator("#coefficients .name").all_text_contents() == HOSTILE[:3]
    assert (page.locator("img").count(), page.locator("script").count()) == (0, 2)


def test_the_report_needs_no_network_and_overlays_past_runs(page, store, open_report):
    for run in ("old", "new"):
        store.record([opening(["a", "b"], run), *fleet("ab", [1, 2, 3], run), ending(3, run)])
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    open_report()
    expect(page.locator("#subtitle")).to_contain_text("run new")
    page.get_by_label("Overlay old").click()
    expect(page.locator("#by-communication .curve")).to_have_count(2)
    page.get_by_role("button", name="bytes").click()
    expect(page.locator("#by-communication")).to_contain_text("kB")
    page.get_by_role("link", name="old").click()
    expect(page.locator("#subtitle")).to_contain_text("run old")
    assert [url for url in requests if not url.endswith("report.html")] == []


def test_pointing_at_an_agent_names_it(page, store, open_report):
    store.record([opening(["only"]), batch("only", [1]), ending(1)])
    open_report("run")
    page.locator("#topology").hover()
    expect(page.locator("#tooltip")).to_contain_text("only100 visits")


@pytest.mark.parametrize("agents", [0, 5, 200, 5000])
def test_any_fleet_fits_a_phone(page, store, open_report, agents):
    names = [f"a-hospital-with-a-long-name-{i}" for i in range(agents)]
    store.record([opening(names), *fleet(names[:200], [1, 2]), events((2, pb.Finished(status="failed")))])
    page.set_viewport_size({"width": 360, "height": 740})
    page.emulate_media(color_scheme="dark")
    open_report()
    expect(page.locator("#topology-note")).to_contain_text(f"{agents:,} agents")
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_a_report_of_nothing_says_so(page, open_report):
    open_report()
    expect(page.get_by_text("No runs yet")).to_be_visible()


def test_a_report_that_cannot_be_written_is_refused(store, tmp_path):
    with pytest.raises(InputError, match="Cannot write the report"):
        write_report(store, tmp_path / "absent" / "report.html")


def test_the_page_says_whom_the_run_awaits_and_then_shows_its_direct_steps(page, serve, store, clock):
    awaited = pb.Waiting(agents=[pb.Awaited(name=HOSTILE[1], seconds=30)], others=2)
    store.record_run(events((0, pb.Started(target="y", tolerance=1e-6)), (0, awaited)))
    clock.now += 600
    page.goto(f"http://{serve().http}/")
    expect(page.locator("#status")).to_have_text("runningwaiting")
    expect(page.locator("#waiting")).to_contain_text("Waiting for 3 agents")
    expect(page.locator("#waiting li")).to_contain_text([f"{HOSTILE[1]} away, awaited since", "and 2 more"])

    surveys = [(seconds, pb.Surveyed(error=error)) for seconds, error in ((1, 1), (60, 1e-3), (120, 1e-9))]
    result = pb.Finished(status="converged", direct_steps=2, warnings=[HOSTILE[0]])
    store.record_run(events((0, plan("ab")), *surveys, (120, result)))
    expect(page.locator("#subtitle")).to_contain_text("2 direct steps")
    expect(page.locator("#warnings li")).to_have_text([f"Warning {HOSTILE[0]}"])
    expect(page.locator("#by-time .survey")).to_have_count(3)
    expect(page.locator("#topology-note")).to_have_text("2 agents; no links, as the run had no epoch")
    for absent in ("#waiting", "#communication"):
        expect(page.locator(absent)).to_be_hidden()


def test_the_report_shows_what_was_relayed_among_those_awake(page, store, open_report):
    opened = pb.EpochOpened(number=1, agents=["a", "b", "c"], links=[0, 1, 1, 2], relayed=[0, 1])
    store.record([events((0, plan("abcde")), (0, opened)), ending(1, relayed_bytes=2500)])
    open_report()
    note = "5 agents, 2 links (1 relayed) among the 3 in the last epoch"
    expect(page.locator("#topology-note")).to_have_text(note)
    expect(page.locator("#figures")).to_contain_text("2.5 kB relayed")


def test_an_agent_that_the_result_lacks_is_shown_as_left_out(page, store, open_report):
    result = pb.Finished(status="converged", agents_missing=["c"])
    store.record([opening(["a", "b"]), *fleet("ab", [1]), events((1, result))])
    open_report()
    expect(page.locator("#agents-note")).to_have_text("1 left out, 2 up")
    expect(page.locator("#figures")).to_contain_text("1 left out")
    expect(page.locator("#topology-legend")).to_contain_text("left out")


HEAR_LABELS = """
    window.drawn = [];
    CanvasRenderingContext2D.prototype.strokeText = (text) => drawn.push(text);
"""


@pytest.mark.parametrize(
    ("pattern", "parts"),
    [
        (["meter_readings_{}_2019-2024_hourly"], ["Ely", "Elm", "Rye", "Wells"]),
        (["averyverylongunbrokenprefix{}andanunbrokensuffixtoo"], ["17", "27", "38"]),
        (["north_readings_{}_2019-2024", "southern_export_{}_2020_final"], ["Ely", "Rye"]),
    ],
)
def test_labels_keep_the_part_of_a_name_that_differs(page, store, open_report, pattern, parts):
    names = {family.format(part + str(i)): part for i, family in enumerate(pattern) for part in parts}
    store.record([opening(sorted(names)), ending(1)])
    page.add_init_script(HEAR_LABELS)
    open_report()
    expect(page.locator("#agents .name")).to_have_count(len(names))
    labels = page.evaluate("drawn")[-len(names) :]
    assert len(set(labels)) == len(names)
    for name, label in zip(page.locator("#agents .name").all_text_contents(), labels, strict=True):
        assert names[name] in label
        assert len(label) <= 18


def test_a_failed_refit_shows_its_reason_beside_the_last_good_model(page, serve, store):
    store.record([*refit(0), *refit(1)])
    for number in range(2, 14):
        store.record(failed_refit(number, HOSTILE[1]))
    page.goto(f"http://{serve().http}/")
    expect(page.locator("#failed-refit")).to_contain_text(f"The last refit failed. {HOSTILE[1]}")
    expect(page.locator("#failed-refit")).to_contain_text("fitted on 200 rows")
    expect(page.locator("#coefficients-note")).to_contain_text("The last good model")
    expect(page.locator("#coefficients tbody tr").last).to_have_text("dose1.00000.200")

    store.record(refit(14))
    expect(page.locator("#failed-refit")).to_be_hidden()
    expect(page.locator("#coefficients tbody tr").last).to_have_text("dose14.0000.200")


def test_the_page_shows_what_each_device_holds_until_the_status_is_stale(page, serve, store, clock):
    foreign = {"digest": "old", "target": HOSTILE[1], "rows": 7, "provenance": {"run": HOSTILE[0]}}
    store.record_run(
        status(
            device("fine", certificate_expires=clock.now + 31 * 86_400),
            device("old", holding=None, model_age=None),
            device("renew", certificate_expires=clock.now + 29 * 86_400),
            device(HOSTILE[0], has_model=False, holding=foreign, problems=HOSTILE[:2]),
        )
    )
    page.goto(f"http://{serve().http}/")
    entries = page.locator("#devices li")
    expect(entries.locator(".device")).to_have_text([HOSTILE[0], "renew", "fine", "old"])
    expect(entries.locator(".pill")).to_have_text(["not the latest", "latest", "latest", "acknowledged"])
    expect(entries.first.locator(".held")).to_have_text(
        f"{HOSTILE[1]} · 7 rows · 100 s old · run {HOSTILE[0]}"
    )
    expect(entries.locator(".problem")).to_have_text(HOSTILE[:2])
    expect(entries.filter(has=page.locator("[data-state=expiring]"))).to_contain_text("renew")
    expect(page.locator("#fleet-figures")).to_contain_text("2 of 41 without it, 1 only acknowledged")
    expect(page.locator("#fleet-stale")).to_be_hidden()
    assert (page.locator("img").count(), page.locator("script").count()) == (0, 2)

    store.record(refit(0))
    clock.now += 600
    expect(page.locator("#fleet-stale")).to_contain_text("No status for 10 min")
    expect(page.locator("#status")).to_have_text("followingstale")
    expect(page.locator("#fleet-figures")).to_be_hidden()
    expect(entries.first).to_contain_text("11 min old")


@pytest.mark.parametrize("width", [360, 1280])
def test_the_one_troubled_device_of_a_large_fleet_is_listed_first(page, store, open_report, width):
    healthy = [device(f"a-hospital-with-a-long-name-{i}") for i in range(400)]
    store.record([*refit(0), status(*healthy, device("z" * 128, problems=["w" * 300]))])
    page.set_viewport_size({"width": width, "height": 740})
    open_report()
    expect(page.locator("#fleet-note")).to_contain_text("401 agents")
    expect(page.locator("#devices li").first).to_contain_text("w" * 300)
    assert page.evaluate("document.documentElement.scrollWidth") == width
    assert page.locator("#devices").evaluate("list => list.scrollWidth <= list.clientWidth")
