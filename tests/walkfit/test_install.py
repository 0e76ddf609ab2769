"""Installed away from the checkout, in full or for an agent, the demo runs."""

import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from tests.fleet import walkfit
from walkfit_core.installs import FULL_ONLY

ROOT = Path(__file__).parents[2]
PIP = [sys.executable, "-m", "pip", "--quiet"]

#: Dependencies and the build back end come from this environment, so that nothing is downloaded.
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]


def project(folder):
    return tomllib.loads((folder / "pyproject.toml").read_text())["project"]


def built_wheel(folder, source=ROOT):
    subprocess.run([*PIP, "wheel", *OFFLINE, "--no-cache-dir", "--wheel-dir", folder, source], check=True)
    return next(folder.glob("walkfit-*.whl"))


def built_sdist(folder, source):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "sdist", "--directory", folder]
    subprocess.run(build, cwd=source, check=True)
    return next(folder.glob("walkfit-*.tar.gz"))


def code_in(wheel):
    with zipfile.ZipFile(wheel) as archive:
        return sorted(
            (each.filename, each.CRC) for each in archive.infolist() if ".dist-info/" not in each.filename
        )


def git_url(folder):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    return f"git+{ROOT.as_uri()}"


def install(package, home):
    """A new environment with `package` alone: its folder of packages, and its `walkfit` command."""
    venv.create(home, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", vars={"base": home}))
    subprocess.run([*PIP, "install", *OFFLINE, "--target", packages, package], check=True)
    return packages, [home / "bin" / "python", packages / "bin" / "walkfit"]


def brought_by(requirements):
    """The distributions here that pip would install for `requirements`, by name."""
    found = {}
    for each in map(Requirement, requirements):
        if not each.marker or each.marker.evaluate({"extra": ""}):
            distribution = metadata.distribution(each.name)
            found |= {distribution.name: distribution, **brought_by(distribution.requires or ())}
    return found


def check_the_demo(program, folder):
    path = subprocess.check_output([program[0], "-c", "import sys; print(*sys.path, sep='\\n')"], cwd=folder)
    assert bytes(ROOT) not in path.splitlines()
    done = walkfit("demo", program=program, cwd=folder)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("converged: energy_kwh")
    assert f"Report: {folder / 'walkfit-demo.html'}" in done.stdout
    assert "outside_c" in (folder / "walkfit-demo.html").read_text()


@pytest.mark.parametrize("package", [built_wheel, git_url])
def test_the_demo_runs(package, tmp_path):
    packages, program = install(package(tmp_path), tmp_path / "environment")
    # A folder that a .pth file names has its own .pth files ignored, so the checkout stays out of sight.
    (packages / "dependencies.pth").write_text(str(metadata.distribution("numpy").locate_file("")))
    check_the_demo(program, tmp_path)


def test_both_projects_wheels_hold_the_same_code_when_built_from_their_source_distributions(tmp_path):
    """This is how `python -m build` makes a wheel."""
    full, agent = (
        code_in(built_wheel(tmp_path / name, built_sdist(tmp_path / name, source)))
        for name, source in {"full": ROOT, "agent": ROOT / "agent_service"}.items()
    )
    assert agent == full
    assert {name.partition("/")[0] for name, _ in agent} == {
        "walkfit",
        "walkfit_agent",
        "walkfit_collector",
        "walkfit_coordinator",
        "walkfit_core",
    }


def test_an_agents_project_differs_only_by_what_its_errors_say_is_left_out():
    full, agent = project(ROOT), project(ROOT / "agent_service")
    assert agent["version"] == full["version"] + "+agent"
    assert (agent["requires-python"], agent["scripts"]) == (full["requires-python"], full["scripts"])
    assert set(agent["dependencies"]) < set(full["dependencies"])
    left_out = {Requirement(each).name for each in set(full["dependencies"]) - set(agent["dependencies"])}
    assert {name.replace("-", "_").replace("pyyaml", "yaml") for name in left_out} == FULL_ONLY


def test_an_agents_install_is_small_can_lead_and_says_how_to_get_the_rest(tmp_path):
    packages, program = install(ROOT / "agent_service", tmp_path / "environment")
    distributions = brought_by(project(ROOT / "agent_service")["dependencies"]).values()
    files = [file for each in distributions for file in each.files if file.suffix != ".pyc"]
    # Bytecode and pip itself add about 50 MB.
    assert sum(file.size or 0 for file in files) < 140e6
    tops = {file.parts[0]: file.dist.locate_file("") for file in files if ".." not in file.parts}
    for top, folder in tops.items():
        (packages / top).symlink_to(folder / top)
    check_the_demo(program, tmp_path)

    private = ("fit", "--synthetic", "least-squares", "--agents", 3, "--private")
    done = walkfit(*private, program=program, cwd=tmp_path)
    assert done.returncode == 0, done.stderr

    for package in ("walkfit_agent", "walkfit_coordinator", "walkfit_core"):
        modules = (file.relative_to(packages).with_suffix("") for file in (packages / package).rglob("*.py"))
        names = {".".join(module.parts) for module in modules} - {"walkfit_core.tables.parquet"}
        subprocess.run([program[0], "-c", f"import {', '.join(names)}"], cwd=tmp_path, check=True)

    (tmp_path / "site.parquet").write_bytes(b"PAR1\x15")
    for command, lacking in {
        "fit site.parquet --target y": "The Parquet file site.parquet needs pyarrow",
        "demo --on docker": "--on docker needs docker",
        "deploy fleet.yml": "This command needs yaml",
    }.items():
        done = walkfit(*command.split(), program=program, cwd=tmp_path)
        assert (done.returncode, len(done.stderr.splitlines())) == (2, 1), done.stderr
        assert lacking in done.stderr
        assert "`pip install .`" in done.stderr
