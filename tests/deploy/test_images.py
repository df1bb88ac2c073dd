"""The Dockerfile and the Apptainer recipe, built without an engine and without pulling a base."""

import json
import os
import shutil
import ssl
import tempfile
from pathlib import Path

import pytest
from launch import ROOT, finish, require, run, start

pytestmark = [pytest.mark.deploy, pytest.mark.timeout(3600)]
BUILD_SECONDS = 1800


@pytest.fixture(scope="module")
def work():
    """A folder that other users may enter. It is removed in any case, since images take 15 GB."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        yield Path(folder)


@pytest.fixture(scope="module")
def base(work):
    """Like the default base: a minimal Debian with micromamba, and with no compiler."""
    require("debootstrap", "micromamba")
    tree = work / "base"
    options = "--variant=minbase", "--include=ca-certificates"
    run("debootstrap", *options, "bookworm", tree, timeout=BUILD_SECONDS)
    # An image has no device files, and an ordinary user could not copy them.
    shutil.rmtree(tree / "dev")
    (tree / "dev").mkdir()
    shutil.copy(shutil.which("micromamba"), tree / "usr/bin")
    # A site's proxy may sign with a certificate of its own, which only this machine trusts.
    trusted = "/etc/ssl/certs/ca-certificates.crt"
    if certificates := ssl.get_default_verify_paths().cafile:
        shutil.copy(certificates, f"{tree}{trusted}")
    (tree / "etc/pip.conf").write_text(f"[global]\ncert = {trusted}\n")
    return tree


def assert_demo_has_run(folder):
    summary = json.loads((folder / "periodic" / "summary.json").read_text())
    assert summary["ranks"] == 2 and summary["errors"]["h1"] < 0.1
    assert list((folder / "periodic").glob("*.png"))


def test_the_docker_image_runs_the_demo_for_an_ordinary_user(work, request):
    require("buildah")
    storage = "--root", work / "storage", "--runroot", work / "run", "--storage-driver", "vfs"

    def buildah(*words):
        return run("buildah", *storage, *words, cwd=ROOT, timeout=BUILD_SECONDS).stdout

    empty = buildah("from", "scratch").strip()
    buildah("copy", empty, request.getfixturevalue("base"), "/")
    buildah("config", "--env", "PATH=/usr/local/bin:/usr/sbin:/usr/bin", empty)
    buildah("commit", "--rm", empty, "stand-in")
    recipe = "--file", "docker/Dockerfile", "--build-arg", "BASE=stand-in", "--pull-never"
    buildah("bud", "--isolation", "chroot", *recipe, "--tag", "lod-fenicsx", ".")

    results = work / "results"
    results.mkdir()
    os.chown(results, 4321, 4321)
    config = json.loads(buildah("inspect", "--type", "image", "lod-fenicsx"))["OCIv1"]["config"]
    assert config["User"] == "1000:1000"

    def in_new_container(*command):
        """As `make docker` runs it: under an id that the image does not know."""
        container = buildah("from", "--pull-never", "lod-fenicsx").strip()
        options = "--isolation", "chroot", "--user", "4321:4321", "--volume", f"{results}:/results"
        printed = buildah("run", *options, container, "--", *command)
        buildah("rm", container)
        return printed

    def compiled():
        files = [*results.glob(".cache/**/*.so"), *results.glob(".cache/**/*.nbc")]
        return {file: file.stat().st_mtime_ns for file in files}

    assert "Compiling kernels" in in_new_container(*config["Cmd"])
    assert_demo_has_run(results)
    assert (results / "periodic" / "summary.json").stat().st_uid == 4321
    first = compiled()
    assert {file.suffix for file in first} == {".so", ".nbc"}
    again = in_new_container("sh", "-ec", f"{config['Cmd'][0]}; mpirun -n 2 lod-fenicsx info")
    assert "Compiling kernels" not in again and compiled() == first
    assert "hypre" in again and "No problems found." in again


def test_an_ordinary_user_builds_the_apptainer_image_and_runs_the_demo(work, request):
    """On a cluster nobody is root. Apptainer then works in a user namespace."""
    require("apptainer", "fakeroot", "setpriv")
    home = work / "home"
    user = "setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", "env", f"HOME={home}"
    for trial in (["unshare", "--map-root-user", "true"], ["apptainer", "--version"]):
        if (result := finish(start(*user, *trial))).returncode:
            pytest.skip(f"an ordinary user cannot run Apptainer here: {result.stderr.strip()}")
    shutil.copytree(ROOT, home, ignore=shutil.ignore_patterns(".*", "results", "__pycache__"))
    run("cp", "--archive", request.getfixturevalue("base"), home / "base")
    run("chown", "--recursive", "--no-dereference", "65534:65534", home)

    def apptainer(*words, variables=()):
        return run(*user, *variables, "apptainer", *words, cwd=home, timeout=BUILD_SECONDS).stdout

    base = "--build-arg", "BOOTSTRAP=localimage", "--build-arg", f"BASE={home / 'base'}"
    apptainer("build", *base, "lod-fenicsx.sif", "docker/apptainer.def")
    (home / "modules").mkdir()
    (home / "modules" / "numpy.py").write_text("raise ImportError('the NumPy of the host')")
    modules = "CC=compiler-of-the-host", f"PYTHONPATH={home / 'modules'}"
    # Mounting the image needs FUSE, which not every machine offers to its users.
    apptainer("exec", "--unsquash", "lod-fenicsx.sif", "lod-fenicsx-demo", variables=modules)
    assert_demo_has_run(home)
