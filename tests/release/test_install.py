"""A wheel and a git URL, installed away from the checkout, are whole and measure a workload."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from cofair.experiments import load_result

pytestmark = [pytest.mark.slow, pytest.mark.testbed, pytest.mark.untimed, pytest.mark.timeout(280)]

ROOT = Path(__file__).parents[2]
PACKAGES = sorted(path.parent.name for path in ROOT.glob("*/__init__.py"))
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
IMPORT_ALL = """
import importlib, sys
for name in sys.argv[1:]:
    assert importlib.import_module(name).__file__.startswith(sys.prefix), name
"""


def run(*argv, cwd, allowed=(0,)):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(list(map(str, argv)), cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode in allowed, done.stdout + done.stderr
    return done.stdout


def files_in(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {path.relative_to(folder) for path in paths}


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """A repository of the files as they are now, with no build products that could hide a missing one."""
    folder = tmp_path_factory.mktemp("clone")
    names = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT).split("\0")
    for name in names:
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    git = "git", "-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false"
    for command in ("init", "add --all", "commit --no-verify --message=all"):
        run(*git, *command.split(), cwd=folder)
    return folder


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_holds_every_file_and_runs_compare(source, clone, tmp_path, monkeypatch):
    if source == "wheel":
        run(sys.executable, "-m", "build", "--outdir", tmp_path, clone, cwd=tmp_path)  # by way of the sdist
        [requirement] = tmp_path.glob("*.whl")
    else:
        requirement = f"git+{clone.as_uri()}"
        monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")  # the wheel's test compiles the same files
    venv.create(tmp_path / "venv", symlinks=True)
    python = tmp_path / "venv/bin/python"
    run(*PIP, "--python", python, "install", "--no-deps", requirement, cwd=tmp_path)
    [site] = tmp_path.glob("venv/lib/python*/site-packages")
    # This lends it our dependencies. Python reads no .pth file in there, so the checkout stays out of reach.
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib") + "\n")
    for shim in Path(sysconfig.get_path("purelib")).glob("distutils-precedence.pth"):  # Mininet needs it
        shutil.copy(shim, site)

    wanted = {package / path for package in map(Path, PACKAGES) for path in files_in(clone / package)}
    assert {path.suffix for path in wanted} >= {".py", ".html", ".css", ".typed"}
    assert files_in(site / "cofair") == wanted
    modules = [path.with_suffix("").parts for path in wanted if path.suffix == ".py"]
    names = [".".join(("cofair", *parts)) for parts in modules if not parts[-1].startswith("__")]
    names.remove("cofair.controller.startup.ryu_listeners")  # It imports Ryu, which is not a dependency.
    run(python, "-c", IMPORT_ALL, *sorted(names), cwd=tmp_path)

    (tmp_path / "two.csv").write_text("coflow,src,dst,size\nlarge,0,0,1MB\nsmall,0,1,0.5MB\n")
    flags = "--schedulers cofair --rate 2Mbit --mtu 1500 --attempts 1 --out result.json --report page.html"
    # Status 3 is a verdict on the machine, and the figure is checked here anyway, to within 0.6 s.
    run(tmp_path / "venv/bin/cofair", "compare", "two.csv", *flags.split(), cwd=tmp_path, allowed=(0, 3))
    [measured] = load_result(tmp_path / "result.json").runs
    assert measured.summary.max_slowdown == pytest.approx(1.5, rel=0.1)
    assert "MEASURED" in (tmp_path / "page.html").read_text(encoding="utf-8")
