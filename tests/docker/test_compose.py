"""docker-compose.yml, as a newcomer runs it."""

import re

from tests.docker.engine import CHECKOUT, MARKS, demo_error, docker
from tests.fleet import wait_for
from walkfit import demo_data

pytestmark = MARKS


def test_compose_up_fits_the_demo_and_logs_it(project, image):
    demo = project(CHECKOUT / "docker-compose.yml", WALKFIT_JSON="true", WALKFIT_DASHBOARD_PORT="0")
    demo.compose("up", "--build", "--exit-code-from", "coordinator")

    result = demo.result()
    assert (result["status"], len(result["agents"])) == ("converged", demo_data.SITES)
    assert demo_error(result, range(demo_data.SITES)) < 1e-6

    assert [
        line for line in demo.compose("logs").splitlines() if re.search("WARN|ERROR|Traceback", line)
    ] == []
    services = {name: demo.inspect(name) for name in ("coordinator", "collector", *result["agents"])}
    for name, container in services.items():
        assert container["State"]["ExitCode"] == 0, f"{name} had to be killed"
        assert container["Config"]["Image"] == (f"{image}-agent" if name in result["agents"] else image)
        assert container["Config"]["User"] == "10001:10001"
        assert bool(container["HostConfig"]["PortBindings"]) == (name == "collector")

    docker("start", demo.container("collector"))
    run = wait_for(demo.logged_run)
    assert (run["status"], run["totals"]["hops"]) == ("converged", result["hops"])
    assert run["totals"]["bytes"] == result["communication"]["bytes"]
    assert run["curve"]["value"]
    logged = {term["term"]: term["value"] for term in run["coefficients"]["terms"]}
    assert logged == {"(intercept)": result["intercept"], **result["coefficients"]}
