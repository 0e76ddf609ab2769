"""The files that `walkfit deploy` writes. tests/docker runs them."""

import errno
import os
import shutil
import stat
import subprocess
from pathlib import Path

import pytest
import yaml

from tests.core.tables.logs import write_database
from tests.fleet import walkfit
from walkfit.certs import issue
from walkfit.deploy import fleet_file, writing
from walkfit.deploy.targets import Compose, Swarm
from walkfit_core.errors import InputError

EXAMPLES = Path(__file__).parents[2] / "examples"

VERSION = "version: 1\n"
JOB = "job: {target: y}\n"
AGENTS = "agents: {a: {demo-site: 0}, b: {demo-site: 1}}\n"


@pytest.fixture
def deploy(tmp_path):
    def written(text, target=Compose):
        (tmp_path / "fleet.yml").write_text(text)
        path = writing.write(target(fleet_file.read(tmp_path / "fleet.yml")), tmp_path / "out")
        return yaml.safe_load(path.read_text())

    (tmp_path / "a.csv").touch()
    (tmp_path / "a.csv").chmod(0o644)
    return written


@pytest.mark.parametrize(
    ("example", "flags"), [("fleet.yml", ["--swarm"]), ("demo-fleet.yml", []), ("standing-fleet.yml", [])]
)
def test_the_examples_work_as_their_comments_say(tmp_path, example, flags):
    shutil.copy(EXAMPLES / example, tmp_path)
    issue(tmp_path / "certs", ["coordinator", "collector", "north", "south", "harbour"], operators=["ada"])
    (tmp_path / "token").write_text("sesame")
    done = walkfit("deploy", example, *flags, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    (written,) = (tmp_path / "deployment").glob("*.yml")
    assert f"deployment/{written.name}" in done.stdout
    submit = f"walkfit submit --coordinator 127.0.0.1:7000 --tls {tmp_path}/certs/ada"
    assert (submit in done.stdout) == (example == "standing-fleet.yml")


@pytest.mark.parametrize("flags", [[], ["--swarm"]])
def test_a_file_of_the_last_release_gives_the_services_that_it_gave(released, tmp_path, flags):
    issue(tmp_path / "certs", ["coordinator", "collector", "a", "b"])
    (tmp_path / "a.csv").touch(0o644)
    (tmp_path / "fleet.yml").write_text(
        VERSION
        + "tls: certs\njob: {target: y, l2: 1}\ncoordinator: {patience: 9, json: true}\n"
        + f"agents: {{a: {{data: {tmp_path}/a.csv, node: edge, user: 1:2}}, b: {{demo-site: 1}}}}"
    )
    subprocess.run([*released, "deploy", "fleet.yml", "--out", "old", *flags], cwd=tmp_path, check=True)
    writing.write((Swarm if flags else Compose)(fleet_file.read(tmp_path / "fleet.yml")), tmp_path / "new")
    old, new = (yaml.safe_load(next(tmp_path.glob(f"{out}/*.yml")).read_text()) for out in ("old", "new"))
    assert new["services"]["collector"]["environment"].pop("WALKFIT_ALLOW_HOST") == "localhost"
    for service in new["services"].values():
        assert list(service.pop("environment")) == ["RES_OPTIONS"]
    assert new == old


@pytest.mark.parametrize(
    ("keys", "full", "small"),
    [
        ("agent-image: walkfit:latest-agent\n", "walkfit:latest", "walkfit:latest-agent"),
        ("image: mine\n", "mine", "mine"),
        ("image: mine\nagent-image: tiny\n", "mine", "tiny"),
    ],
)
def test_agents_get_the_small_image_unless_their_file_may_be_parquet(deploy, keys, full, small):
    files = {"a": "a.CSV.gz", "b": "b.parquet", "c": "latest"}
    agents = {name: {"data": f"/srv/{file}", "node": "edge"} for name, file in files.items()}
    services = deploy(VERSION + keys + JOB + yaml.safe_dump({"agents": agents}), Swarm)["services"]
    assert {name: service["image"] for name, service in services.items()} == {
        **dict.fromkeys(("coordinator", "collector", "agent-b", "agent-c"), full),
        "agent-a": small,
    }


@pytest.mark.parametrize("target", [Compose, Swarm])
@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("coordinator: {serve: true, takeover: never}", {"--serve", "--takeover=never"}),
        ("job: {target: y, follow: true, interval: 60}", {"--follow", "--interval=60.0"}),
    ],
)
def test_a_standing_fleet_restarts_and_keeps_its_models_and_addresses(deploy, target, text, wanted):
    services = deploy(VERSION + AGENTS + text, target)["services"]
    assert wanted | {"--state=/var/lib/walkfit"} <= set(services["coordinator"]["command"])
    assert {
        "--advertise=agent-a:7002",
        "--state=/var/lib/walkfit",
        "--model-out=/var/lib/walkfit/model.json",
    } <= set(services["agent-a"]["command"])
    for name, service in services.items():
        assert f"{name}:/var/lib/walkfit" in service["volumes"]
        assert service["logging"]["options"]["max-size"]
        restart = service.get("restart") or service["deploy"]["restart_policy"]["condition"]
        assert restart in ("unless-stopped", "any")
    published = [port["host_ip"] for port in services["coordinator"].get("ports", [])]
    assert published == ["127.0.0.1"] * (target is Compose and "--serve" in wanted)


def test_a_serving_fleet_under_tls_needs_an_operator_whose_key_stays_out_of_it(deploy, tmp_path):
    text = VERSION + AGENTS + "tls: certs\ncoordinator: {serve: true}"
    issue(tmp_path / "certs", ["coordinator", "collector", "a", "b"])
    with pytest.raises(InputError, match="--operator NAME"):
        deploy(text)
    issue(tmp_path / "certs", [], operators=["ada"])
    deploy(text)
    key = (tmp_path / "certs/ada/key.pem").read_bytes()
    assert key not in [file.read_bytes() for file in (tmp_path / "out/walkfit-secrets").iterdir()]
    with pytest.raises(InputError, match="give it `publish"):
        deploy(text, Swarm)


def test_the_model_can_go_to_a_folder_of_the_host(deploy, tmp_path):
    text = VERSION + JOB + "agents: {a: {demo-site: 0, model-out: models/a.json}}"
    (tmp_path / "models").mkdir(0o755)
    with pytest.raises(InputError, match="cannot write in"):
        deploy(text)
    (tmp_path / "models").chmod(0o777)
    agent = deploy(text)["services"]["agent-a"]
    assert "--model-out=/model/a.json" in agent["command"]
    assert agent["volumes"] == [{"type": "bind", "source": str(tmp_path / "models"), "target": "/model"}]


def test_a_site_has_its_rules_and_an_audit_in_a_folder_of_the_host(deploy, tmp_path):
    text = VERSION + JOB + "agents: {a: {demo-site: 0, %s}}"
    (tmp_path / "log").mkdir()
    (tmp_path / "log").chmod(0o777)
    services = deploy(text % "allow-columns: [y, 'a,b'], min-cell: 5, audit: log/a.jsonl")["services"]
    agent = services["agent-a"]
    assert {'--allow-columns=y,"a,b"', "--min-cell=5", "--audit=/audit/a.jsonl"} <= set(agent["command"])
    assert agent["volumes"] == [{"type": "bind", "source": str(tmp_path / "log"), "target": "/audit"}]
    command = deploy(text % "no-tokens: true, no-formulas: true, min-sites: 5")["services"]["agent-a"][
        "command"
    ]
    assert {"--no-tokens", "--no-formulas", "--min-sites=5"} <= set(command)
    for entry, message in [
        ("allow-columns: []", "one or more columns"),
        ("min-cell: -1", "0 or more"),
        ("audit: log", "no place for a's audit"),
    ]:
        with pytest.raises(InputError, match=message):
            deploy(text % entry)


def test_the_dashboards_token_is_a_secret_of_the_collector_alone(deploy, tmp_path):
    (tmp_path / "token").write_text("sesame")
    document = deploy(
        VERSION + JOB + AGENTS + "collector: {dashboard-token-file: token, allow-host: [a.test, b.test]}"
    )
    collector = document["services"].pop("collector")
    (secret,) = collector["secrets"]
    flags = {f"--dashboard-token-file=/run/secrets/{secret['target']}", "--allow-host=a.test,b.test"}
    assert flags <= set(collector["command"])
    assert (tmp_path / "out" / document["secrets"][secret["source"]]["file"]).read_text() == "sesame"
    assert not any("secrets" in service for service in document["services"].values())
    assert "sesame" not in (tmp_path / "out/compose.yml").read_text()


@pytest.mark.parametrize(
    ("section", "host"),
    [("{}", "localhost"), ("{dashboard: 127.0.0.1:81}", "localhost"), ("{dashboard: 0.0.0.0:81}", None)],
)
def test_only_a_dashboard_that_is_published_beyond_loopback_answers_to_any_name(deploy, section, host):
    services = deploy(VERSION + JOB + AGENTS + f"collector: {section}")["services"]
    assert services["collector"]["environment"].get("WALKFIT_ALLOW_HOST") == host


def test_values_reach_the_flags_as_they_were_written(deploy):
    job = 'job: {target: $y, loss: logistic, positive: no, l2: 1e-3, intercept: false, exclude: [07, "a,b"]}'
    command = deploy(VERSION + AGENTS + job)["services"]["coordinator"]["command"]
    wanted = {"--target=$$y", "--positive=no", "--l2=0.001", "--no-intercept", '--exclude=07,"a,b"'}
    assert wanted | {"--expect=2", "--state=/var/lib/walkfit", "--insecure"} <= set(command)


def test_an_agent_sees_only_its_own_file_unless_it_asks_for_the_folder(deploy, tmp_path):
    agents = "agents: {a: {data: a.csv}, b: {data: a.csv, mount-folder: true}}"
    services = deploy(VERSION + JOB + agents)["services"]
    mounts = [mount for name in "ab" for mount in services[f"agent-{name}"]["volumes"]]
    assert [(mount["source"], mount["target"], mount["read_only"]) for mount in mounts] == [
        (str(tmp_path / "a.csv"), "/data/a.csv", True),
        (str(tmp_path), "/data", True),
    ]


@pytest.mark.parametrize("target", [Compose, Swarm])
@pytest.mark.parametrize(
    ("data", "keys", "folder", "image"),
    [
        ("logs/a.jsonl*", "", "logs", "small"),
        ("logs/*/a.csv", "", "logs", "small"),
        ("logs/a.db", "", "logs", "small"),
        ("logs/a.store", "query: select $1", "logs", "full"),
        ("logs/a[1].csv", "", None, "small"),
    ],
)
def test_a_pattern_and_a_database_get_their_folder(deploy, tmp_path, target, data, keys, folder, image):
    (tmp_path / "logs/2024").mkdir(parents=True)
    for name in ("a.jsonl.1", "2024/a.csv", "a[1].csv"):
        (tmp_path / "logs" / name).touch(0o644)
    for name in ("a.db", "a.store"):
        write_database(tmp_path / "logs" / name, "create table t(y)").chmod(0o644)
    agents = f"agents: {{a: {{data: '{tmp_path}/{data}', node: edge, {keys}}}}}"
    service = deploy(f"{VERSION}{JOB}image: full\nagent-image: small\n{agents}", target)["services"][
        "agent-a"
    ]
    inside = data.replace("logs", "/data")
    [mount] = service["volumes"]
    assert (mount["source"], mount["target"]) == (
        str(tmp_path / (folder or data)),
        "/data" if folder else inside,
    )
    assert (mount["read_only"], service["image"]) == (True, image)
    assert f"--data={inside}" in service["command"]
    assert ("--query=select $$1" in service["command"]) == bool(keys)


def test_an_agent_that_keeps_state_gets_a_volume_of_its_own(deploy):
    document = deploy(VERSION + JOB + "agents: {a: {data: a.csv, state: true}, b: {demo-site: 0}}")
    keeps, other = (document["services"][f"agent-{name}"] for name in "ab")
    assert "--state=/var/lib/walkfit" in keeps["command"]
    assert keeps["volumes"][1:] == ["agent-a:/var/lib/walkfit"]
    assert document["volumes"].keys() == {"coordinator", "collector", "agent-a"}
    assert not any(flag.startswith("--state") for flag in other["command"])


def test_every_service_logs_as_the_file_says(deploy):
    for service in deploy(VERSION + JOB + AGENTS + "log-format: json\nlog-level: debug")["services"].values():
        assert {"--log-format=json", "--log-level=debug"} <= set(service["command"])


def test_nothing_is_published_beyond_loopback_unless_asked_for(deploy):
    def ports(*arguments):
        services = deploy(*arguments)["services"].values()
        return [port for service in services for port in service.get("ports", [])]

    assert [port["host_ip"] for port in ports(VERSION + JOB + AGENTS)] == ["127.0.0.1"]
    assert ports(VERSION + JOB + AGENTS, Swarm) == []
    assert len(ports(VERSION + JOB + AGENTS + "collector: {dashboard: 0.0.0.0:80}", Swarm)) == 1


@pytest.mark.parametrize(
    ("restarts", "compose", "swarm"),
    [("", "on-failure:3", ("on-failure", 3)), ("restarts: 0", "no", ("none", None))],
)
def test_the_coordinator_is_never_restarted_without_limit(deploy, restarts, compose, swarm):
    text = VERSION + JOB + AGENTS + f"coordinator: {{{restarts}}}"
    assert deploy(text)["services"]["coordinator"]["restart"] == compose
    policy = deploy(text, Swarm)["services"]["coordinator"]["deploy"]["restart_policy"]
    assert (policy["condition"], policy.get("max_attempts")) == swarm


def test_a_service_gets_its_own_key_and_no_other(deploy, tmp_path):
    issue(tmp_path / "certs", ["coordinator", "collector", "a", "b"])
    document = deploy(VERSION + JOB + AGENTS + "tls: certs")
    for name, service in document["services"].items():
        assert "--insecure" not in service["command"]
        assert {
            secret["target"]: (tmp_path / "out" / document["secrets"][secret["source"]]["file"]).read_bytes()
            for secret in service["secrets"]
        } == {
            path.name: path.read_bytes()
            for path in (tmp_path / "certs" / name.removeprefix("agent-")).iterdir()
        }
    assert stat.S_IMODE((tmp_path / "out" / "walkfit-secrets").stat().st_mode) == 0o700


@pytest.fixture
def deploy_without_chmod(deploy, tmp_path, monkeypatch):
    """Deploy with TLS on a mount that gives the secrets' folder a fixed mode, and refuses chmod."""

    def refuse(path, mode):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    def run(folder_mode, umask):
        issue(tmp_path / "certs", ["coordinator", "collector", "a", "b"])
        (tmp_path / "out/walkfit-secrets").mkdir(parents=True)
        (tmp_path / "out/walkfit-secrets").chmod(folder_mode)
        monkeypatch.setattr(Path, "chmod", refuse)
        usual = os.umask(umask)
        try:
            return deploy(VERSION + JOB + AGENTS + "tls: certs")
        finally:
            os.umask(usual)

    return run


@pytest.mark.parametrize(("umask", "warns"), [(0o022, False), (0o077, True)])
def test_a_private_folder_needs_no_chmod(deploy_without_chmod, tmp_path, caplog, umask, warns):
    files = [
        tmp_path / "out" / each["file"] for each in deploy_without_chmod(0o700, umask)["secrets"].values()
    ]
    assert (tmp_path / "certs/a/key.pem").read_bytes() in [file.read_bytes() for file in files]
    assert ("cannot be made readable" in caplog.text) == warns


def test_no_secret_is_written_in_a_folder_that_stays_open_to_others(deploy_without_chmod, tmp_path):
    with pytest.raises(InputError, match="cannot be made private"):
        deploy_without_chmod(0o755, 0o022)
    assert [path.name for path in (tmp_path / "out").rglob("*")] == ["walkfit-secrets"]


def test_every_service_gets_the_revoked_list_and_a_revoked_operator_is_passed_over(deploy, tmp_path):
    certs, text = tmp_path / "certs", VERSION + AGENTS + "tls: certs\ncoordinator: {serve: true}"
    issue(certs, ["coordinator", "collector", "a", "b"], operators=["ada", "bob"])
    assert walkfit("certs", certs, "--revoke", "ada").returncode == 0
    document = deploy(text)
    for service in document["services"].values():
        (secret,) = (each["source"] for each in service["secrets"] if each["target"] == "revoked.pem")
        held = tmp_path / "out" / document["secrets"][secret]["file"]
        assert held.read_bytes() == (certs / "revoked.pem").read_bytes()
    assert Compose(fleet_file.read(tmp_path / "fleet.yml")).operator_folder() == certs / "bob"


def test_privacy_needs_tls_and_a_private_agent_needs_a_private_job(deploy, tmp_path):
    issue(tmp_path / "certs", ["coordinator", "collector", *"abc"])
    agents = "agents: {a: {demo-site: 0, private: true}, b: {demo-site: 1}, c: {demo-site: 2}}\n"
    job, tls = "job: {target: y, private: true}\n", "tls: certs\n"
    services = deploy(VERSION + tls + job + agents)["services"]
    assert [name for name in services if "--private" in services[name]["command"]] == [
        "coordinator",
        "agent-a",
    ]
    for text, remedy in {
        JOB + agents: "give the fleet `tls`",
        job + agents.replace("true", "false"): "give the fleet `tls`",
        tls + JOB + agents: "under `job` too",
    }.items():
        with pytest.raises(InputError, match=remedy):
            deploy(VERSION + text)


def test_a_renewed_certificate_is_a_new_secret(deploy, tmp_path):
    issue(tmp_path / "certs", ["coordinator", "collector", "a", "b"])
    before = deploy(VERSION + JOB + AGENTS + "tls: certs", Swarm)["secrets"]
    issue(tmp_path / "certs", ["a"], renew=True)
    assert len(deploy(VERSION + JOB + AGENTS + "tls: certs", Swarm)["secrets"].keys() - before.keys()) == 1


def test_a_topology_file_travels_with_the_coordinator(deploy, tmp_path):
    (tmp_path / "links.txt").write_text("a b\n")
    coordinator = deploy(VERSION + "job: {target: y, topology: links.txt}\n" + AGENTS)["services"][
        "coordinator"
    ]
    assert f"--topology=/run/secrets/{coordinator['secrets'][0]['target']}" in coordinator["command"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "Begin the file with `version: 1`"),
        ("version: 2\nnovelty: 1", "newer walkfit"),
        ("- a", "must be a mapping"),
        (VERSION + "job: [", "not YAML"),
        (VERSION + "\0", "not text"),
        (VERSION + JOB, "no agents"),
        (VERSION + AGENTS, "--target"),
        (VERSION + JOB + AGENTS + "name: A B", "line 4: `name` must be"),
        (VERSION + JOB + AGENTS + "tsl: certs", "line 4: The file takes no `tsl`; did you mean `tls`?"),
        (VERSION + JOB + AGENTS + "tls:", "Give `tls` one value"),
        (VERSION + JOB + AGENTS + "tls: certs", "Cannot read"),
        (VERSION + "job: {target: y, walks: many}\n" + AGENTS, "line 2: `walks` must be a whole number"),
        (VERSION + "job: {target: y, walks: 3}\n" + AGENTS, "line 2: There are more walks"),
        (VERSION + "job: {target: y, topology: absent}\n" + AGENTS, "neither a readable text file"),
        (VERSION + JOB + AGENTS + "coordinator: {min-agents: 3}", "line 4: --min-agents must be"),
        (VERSION + JOB + AGENTS + "collector: {dashboard: 8000}", "must be IP:PORT"),
        (VERSION + JOB + "agents:\n a: {data: a.csv}\n a: {data: a.csv}", "line 5: `agents` has 'a' twice"),
        (VERSION + JOB + "agents: {a: {data: a.csv}, A: {data: a.csv}}", "differ only by case"),
        (VERSION + JOB + "agents: {a.b: {data: a.csv}, a-b: {data: a.csv}}", "both be the service"),
        (VERSION + JOB + "agents: {coordinator: {data: a.csv}}", "cannot be called coordinator"),
        (VERSION + JOB + "agents: {a: {data: a.csv, state: true, user: 7:7}}", "can write the volume"),
        (VERSION + JOB + AGENTS + "log-level: loud", "line 4: `log-level` must be one of"),
        (VERSION + "job: {target: y, errors: hc3}\n" + AGENTS, "line 2: --errors must be one of"),
        (VERSION + AGENTS + "job: {target: y, interval: 5}", "line 3: `interval` is the time"),
        (VERSION + AGENTS + "job: {target: y, follow: true, interval: 0}", "must be above 0"),
        (VERSION + AGENTS + "job: {follow: true}\ncoordinator: {serve: true}", "--target"),
        (VERSION + JOB + AGENTS + "coordinator: {takeover: 0}", "line 4: `takeover` must be"),
        (VERSION + JOB + AGENTS + "coordinator: {publish: 127.0.0.1:7000}", "needs `serve: true`"),
        (VERSION + AGENTS + "coordinator: {serve: true, publish: 0.0.0.0:7000}", "give the fleet `tls`"),
        (VERSION + AGENTS + "coordinator: {serve: true, restarts: 2}", "always restarts"),
        (VERSION + JOB + AGENTS + "collector: {dashboard-token-file: a.csv}", "is empty"),
        (VERSION + JOB + "agents: {a: }", "Give a its table"),
        (VERSION + JOB + "agents: {a: {data: absent.csv}}", "There is no file"),
    ],
)
def test_a_bad_fleet_file_gets_one_sentence_and_writes_nothing(deploy, tmp_path, text, message):
    with pytest.raises(InputError) as refusal:
        deploy(text)
    assert message in str(refusal.value)
    assert "\n" not in str(refusal.value)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("agents: {a: {data: /srv/a.csv}}", "give it a `node`"),
        ("agents: {a: {data: a.csv, node: edge}}", "absolute path"),
        (AGENTS + "collector: {dashboard: 127.0.0.1:8000}", "cannot publish a port on 127.0.0.1 alone"),
    ],
)
def test_what_swarm_cannot_honour_is_refused(deploy, text, message):
    with pytest.raises(InputError, match=message):
        deploy(VERSION + JOB + text, Swarm)


def test_a_private_file_needs_a_user_who_can_read_it(deploy, tmp_path):
    (tmp_path / "a.csv").chmod(0o600)
    with pytest.raises(InputError, match="cannot read"):
        deploy(VERSION + JOB + "agents: {a: {data: a.csv}}")
    assert (
        deploy(VERSION + JOB + "agents: {a: {data: a.csv, user: 1:2}}")["services"]["agent-a"]["user"]
        == "1:2"
    )


def test_someone_elses_file_is_not_overwritten(deploy, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "compose.yml").write_text("services: {}")
    with pytest.raises(InputError, match="was not written by"):
        deploy(VERSION + JOB + AGENTS)


def test_a_link_and_sleep_go_to_every_agent_with_the_jobs_seed_and_lengthen_the_patience(deploy):
    conditions = "link: delay=20ms,rate=1Mbit\nsleep: awake=20%,cycle=10min\n"
    services = deploy(VERSION + conditions + "job: {target: y, seed: 7}\n" + AGENTS)["services"]
    flags = {"--link=delay=20ms,rate=1Mbit", "--sleep=awake=20%,cycle=10min", "--seed=7"}
    assert all(flags <= set(services[name]["command"]) for name in ("agent-a", "agent-b"))
    assert "--patience=1320.0" in services["coordinator"]["command"]
    own = deploy(VERSION + conditions + JOB + "coordinator: {patience: 9}\n" + AGENTS)["services"]
    assert "--patience=9.0" in own["coordinator"]["command"]
    with pytest.raises(InputError, match="line 3: --sleep needs both"):
        deploy(VERSION + "link: delay=1ms\nsleep: awake=20%\n" + JOB + AGENTS)


def test_agents_can_serve_an_objective(deploy):
    services = deploy(VERSION + "job: {start: [0, 1]}\nagents: {a: {objective: 'bearings:Sensor'}}")[
        "services"
    ]
    assert "--objective=bearings:Sensor" in services["agent-a"]["command"]
