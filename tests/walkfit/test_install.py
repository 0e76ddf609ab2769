"""Installed away from the checkout, the demo runs."""

import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PIP = [sys.executable, "-m", "pip", "--quiet"]

#: Dependencies and the build back end come from this environment, so that nothing is downloaded.
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]


def built_wheel(folder):
    subprocess.run([*PIP, "wheel", *OFFLINE, "--wheel-dir", folder, ROOT], check=True)
    return next(folder.glob("walkfit-*.whl"))


def git_url(folder):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("package", [built_wheel, git_url])
def test_the_demo_runs(package, tmp_path):
    home = tmp_path / "environment"
    venv.create(home, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", vars={"base": home}))
    subprocess.run([*PIP, "install", *OFFLINE, "--target", packages, package(tmp_path)], check=True)
    # A folder that a .pth file names has its own .pth files ignored, so the checkout stays out of sight.
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    def python(*arguments):
        return subprocess.check_output([home / "bin" / "python", *arguments], cwd=tmp_path, text=True)

    assert str(ROOT) not in python("-c", "import sys; print(*sys.path, sep='\\n')").splitlines()
    shown = python(packages / "bin" / "walkfit", "demo")
    assert shown.startswith("converged: energy_kwh")
    assert f"Report: {tmp_path / 'walkfit-demo.html'}" in shown
    assert "outside_c" in (tmp_path / "walkfit-demo.html").read_text()
