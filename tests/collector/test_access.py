"""Who may read the dashboard."""

import base64
import http.client
import logging
import socket

import pytest

from tests.collector.telemetry import opening
from tests.fleet import walkfit
from walkfit_collector.access import Access, read_token
from walkfit_core.wire import addresses
from walkfit_core.wire.tls.security import Security

TOKEN = "open:sesame"


def status(address, path="/", **headers):
    connection = http.client.HTTPConnection("127.0.0.1", addresses.split(address)[1], timeout=30)
    connection.request("GET", path, headers=headers)
    try:
        return connection.getresponse().status
    finally:
        connection.close()


def basic(pair):
    return f"Basic {base64.b64encode(pair.encode()).decode()}"


def test_in_a_container_it_answers_to_addresses_and_dockers_names_but_to_no_strangers(serve):
    address = serve("0.0.0.0:0", Security(insecure=True), Access(("Fits.example.com",))).http
    for host in (
        *("localhost:8000", "192.0.2.7:8000", "[2001:db8::7]:80", "collector:8000", "walkfit-collector-1"),
        *("tasks.collector", "tasks.fleet_collector", "collector.fleet_default", "host.docker.internal:8000"),
        *("hub.local", "fits.example.com", "FITS.example.com.:443"),
    ):
        assert status(address, "/metrics", Host=host) == 200, host
    for host in (
        *("example.com", "collector.example.com", "tasks.com", "192.0.2.7.example.com", "a_b.example.com"),
        *("x.fits.example.com", "collector@example.com", "example.com:80:80", "example.com.", ""),
    ):
        assert status(address, "/metrics", Host=host) in (400, 403), host


def test_with_the_first_releases_flags_it_answers_to_any_name_and_warns_once(serve, caplog):
    address = serve("0.0.0.0:0", Security(insecure=True)).http
    assert status(address, Host="collector") == 200
    assert "--allow-host" not in caplog.text
    assert [status(address, Host=host) for host in ("hub.example.com", "example.org")] == [200, 200]
    assert caplog.text.count("--allow-host") == 1


@pytest.mark.parametrize(("http", "token"), [("127.0.0.1:0", None), ("0.0.0.0:0", TOKEN)])
def test_on_loopback_or_with_a_token_it_refuses_a_strangers_name(serve, http, token):
    address = serve(http, Security(insecure=True), Access(token=token)).http
    assert status(address, Host="hub.example.com", Authorization=f"Bearer {TOKEN}") == 403


def test_on_loopback_a_name_must_be_allowed():
    assert not Access().answers_to("collector", local=True)
    assert Access(("collector",)).answers_to("collector:80", local=True)
    assert Access(("*",)).answers_to("example.com", local=True)


def test_a_token_guards_all_but_the_health_check_and_is_never_logged(serve, store, caplog):
    caplog.set_level(logging.DEBUG)
    store.record_run(opening("ab"))
    address = serve(access=Access(token=TOKEN)).http
    for path in ("/", "/api/runs", "/api/runs/run", "/api/launches/run", "/runs/run.csv", "/metrics"):
        assert status(address, path) == 401
        assert status(address, path, Authorization=f"Bearer {TOKEN}") == 200
    assert status(address, Authorization=basic(f"anyone:{TOKEN}")) == 200
    for wrong in (TOKEN, "Bearer", f"Bearer {TOKEN}x", "Bearer é", "Basic é=", "Basic a", basic(TOKEN)):
        assert status(address, Authorization=wrong) == 401, wrong
    assert status(address, "/healthz") == 200
    with socket.create_connection(addresses.split(address)) as malformed:
        malformed.sendall(f"GET / HTTP/1.1\r\nAuthorization : Bearer {TOKEN}\r\n\r\n".encode())
        assert b" 400 " in malformed.recv(100)
    assert "sesame" not in caplog.text + repr(Access(token=TOKEN))


def test_a_token_file_may_end_in_a_newline(tmp_path):
    (tmp_path / "token").write_text(f"{TOKEN}\r\n")
    assert read_token(tmp_path / "token") == TOKEN


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--dashboard-token-file", "empty"], "is empty"),
        (["--dashboard-token", "open sesame"], "no spaces"),
        (["--allow-host", "http://example.com"], "bare name"),
    ],
)
def test_a_collector_that_could_not_guard_its_dashboard_does_not_start(tmp_path, flags, message):
    (tmp_path / "empty").touch()
    done = walkfit("collector", *flags, cwd=tmp_path)
    assert (done.returncode, message in done.stderr, "sesame" in done.stderr) == (2, True, False)
