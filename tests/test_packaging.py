"""Installed outside the checkout, the package runs with only the dependencies that it declares."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from configparser import ConfigParser
from importlib.metadata import distribution
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from tools.notebooks import GUIDES, directives, find, read
from tools.refresh import execute


def run(*command, cwd, **variables):
    kept = {key: value for key, value in os.environ.items() if not key.startswith("GIT_")}
    environment = kept | {"PYTHONPATH": "", "MPLBACKEND": ""} | variables
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def lend(requirements, folder):
    """Link installed packages and their own requirements into `folder`, to save a download."""
    for requirement in map(Requirement, requirements):
        if requirement.marker and not requirement.marker.evaluate({"extra": ""}):
            continue
        package = distribution(requirement.name)
        for name in {file.parts[0] for file in package.files} - {"..", "__pycache__"}:
            if not (folder / name).exists():
                (folder / name).symlink_to(package.locate_file(name))
        lend(package.requires or [], folder)


def copy_source(root, folder):
    """A copy of the working tree, without anything built."""
    built = (".*", "__pycache__", "*.egg-info", "build", "dist", "_docs", "_proc")
    copy = Path(shutil.copytree(root, folder / "source", ignore=shutil.ignore_patterns(*built)))
    shutil.copy(root / ".gitignore", copy)
    return copy


def install(target, source, folder):
    """Install `target` into a new environment, and return its `demoexp` command."""
    venv.create(folder / "env", symlinks=True)
    python = folder / "env" / "bin" / "python"
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": folder / "env"}))
    settings = ConfigParser()
    settings.read(source / "settings.ini", encoding="utf-8")
    lend(settings["DEFAULT"]["requirements"].split(), packages)

    (builder := folder / "builder").mkdir()
    lend(["setuptools", "wheel"], builder)
    pip = [sys.executable, "-m", "pip", "--python", python, "install", "--no-index"]
    run(*pip, "--no-build-isolation", target, cwd=folder, PYTHONPATH=str(builder))
    shutil.rmtree(source)

    where = (
        "from importlib.util import find_spec as f; print(f('nbdev'), f('fastcore'), f('demoexp'))"
    )
    nbdev, fastcore, package = run(python, "-c", where, cwd=folder).split(maxsplit=2)
    assert nbdev == fastcore == "None"
    assert str(packages) in package
    return python.with_name("demoexp")


@pytest.fixture(scope="module")
def installed(root, tmp_path_factory):
    """A wheel built from the source archive, and the `demoexp` command that it installs."""
    folder = tmp_path_factory.mktemp("wheel")
    source = copy_source(root, folder)
    build = [sys.executable, "-m", "build", "--no-isolation", "--skip-dependency-check"]
    run(*build, "--outdir", folder, cwd=source)
    (wheel,) = folder.glob("*.whl")
    return wheel, install(wheel, source, folder)


def test_a_wheel_built_from_the_source_archive(installed, tmp_path):
    wheel, command = installed
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    assert {name.split("/")[0] for name in names if ".dist-info/" not in name} == {"demoexp"}
    assert "demoexp/py.typed" in names
    assert any(name.endswith("/LICENSE") for name in names)
    printed = run(command, "demo", "--out", "result", cwd=tmp_path)
    assert "demo.png" in printed and "beats its threshold" in printed
    assert (tmp_path / "result" / "demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_a_git_url(root, tmp_path):
    source = copy_source(root, tmp_path)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in ("init", "add --all", "commit --no-gpg-sign --no-verify --message test"):
        run(*git, *command.split(), cwd=source)
    command = install(f"git+{source.as_uri()}", source, tmp_path)
    (tmp_path / "log.csv").write_text("arm,successes,trials\nusual,200,2000\nsms,300,2000\n")
    flags = "--outcome successes --trials trials --control usual --design fixed --report page.html"
    assert "Arm 'sms' beats" in run(command, "analyze", "log.csv", *flags.split(), cwd=tmp_path)
    assert "sms" in (tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def kernel(installed, tmp_path_factory):
    """The name of a Jupyter kernel that has the wheel, its requirements, and nothing else."""
    scripts = installed[1].parent
    folder = tmp_path_factory.mktemp("jupyter")
    (packages := folder / "packages").mkdir()
    lend(["ipykernel"], packages)
    variables = {"PATH": f"{scripts}{os.pathsep}{os.defpath}", "PYTHONPATH": str(packages)}
    variables["MPLBACKEND"] = "module://matplotlib_inline.backend_inline"
    launch = [str(scripts / "python"), "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec = {"argv": launch, "env": variables, "display_name": "wheel", "language": "python"}
    (folder / "kernels" / "wheel").mkdir(parents=True)
    (folder / "kernels" / "wheel" / "kernel.json").write_text(json.dumps(spec))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JUPYTER_PATH", str(folder))
        yield "wheel"


@pytest.mark.parametrize("path", find(GUIDES), ids=lambda path: path.stem)
def test_a_guide_runs_in_an_empty_folder(path, kernel, tmp_path):
    notebook = read(path)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for cell in code:
        assert not re.search(r"\b(demoexp|dx)\._", cell.source), "it uses a private name"
        assert directives(cell).get("eval") != "false", "Jupyter would run this cell all the same"
    if code:
        execute(notebook, tmp_path, kernel)
