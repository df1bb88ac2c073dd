"""The Dockerfile and the Apptainer recipe, built without an engine and without pulling a base."""

import json
import os
import shutil
import ssl

import pytest
from launch import ROOT, finish, require, run, start

pytestmark = [pytest.mark.deploy, pytest.mark.timeout(3600)]
BUILD_SECONDS = 1800


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    """A folder that is removed even if a test fails, since images take some 20 GB."""
    folder = tmp_path_factory.mktemp("images")
    yield folder
    shutil.rmtree(folder)


@pytest.fixture(scope="module")
def base(work):
    """Like the default base: a minimal Debian with micromamba, and with no compiler."""
    require("debootstrap", "micromamba")
    tree = work / "base"
    options = "--variant=minbase", "--include=ca-certificates"
    run("debootstrap", *options, "bookworm", tree, timeout=BUILD_SECONDS)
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


@pytest.fixture(scope="module")
def apptainer_image(work, request):
    require("apptainer")
    image, tree = work / "lod-fenicsx.sif", request.getfixturevalue("base")
    base = "--build-arg", "BOOTSTRAP=localimage", "--build-arg", f"BASE={tree}"
    words = "apptainer", "build", *base, image, "docker/apptainer.def"
    run(*words, cwd=ROOT, timeout=BUILD_SECONDS)
    return image


def test_the_apptainer_image_builds(apptainer_image):
    assert "exec lod-fenicsx" in run("apptainer", "inspect", "--runscript", apptainer_image).stdout


def test_the_apptainer_image_runs_the_demo(apptainer_image, tmp_path):
    trial = finish(start("apptainer", "exec", apptainer_image, "true"))
    if trial.returncode:
        pytest.skip(f"this machine does not let Apptainer run: {trial.stderr.strip()}")
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    words = "apptainer", "exec", apptainer_image, "lod-fenicsx-demo"
    run(*words, cwd=tmp_path, env=environment, timeout=BUILD_SECONDS)
    assert_demo_has_run(tmp_path)
