"""The README as it is written, and the manual's links."""

import json
import os
import re

import pytest
from launch import BIN, ROOT, run

README = (ROOT / "README.md").read_text()


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", README, re.DOTALL)


def test_the_snippet_is_the_tested_demo():
    (snippet,) = blocks("python")
    assert (ROOT / "demos" / "quickstart.py").read_text().endswith(snippet)


@pytest.mark.slow
@pytest.mark.ranks
def test_the_commands_run(tmp_path):
    (tmp_path / ".venv").symlink_to(BIN.parent)
    (tmp_path / "demos").symlink_to(ROOT / "demos")
    run("bash", "-ec", blocks("sh")[1] + blocks("sh")[2], cwd=tmp_path)
    summary = json.loads((tmp_path / "results" / "richards" / "summary.json").read_text())
    assert summary["converged"] and summary["ranks"] == 2 and summary["estimated_error"] < 1e-4


@pytest.mark.slow
def test_the_ported_scripts_run(tmp_path):
    page = (ROOT / "docs" / "porting.md").read_text()
    script = "".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    result = run(BIN / "python", "-c", f"{script}print(w.x.array[2::3].max())", cwd=tmp_path)
    assert float(result.stdout) == pytest.approx(393, rel=1e-4)


def test_links_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]:
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name}: {target}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert anchor in anchors, f"{page.name}: {target}#{anchor}"


@pytest.mark.slow
def test_the_tutorial_on_a_scan_prints_what_it_shows(tmp_path):
    page, printed = (ROOT / "docs" / "tortuosity.md").read_text(), ""
    for language, text in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        if language == "toml":
            (tmp_path / "scan.toml").write_text(text)
        elif language == "text":
            shown, found = (
                re.findall(r"\d+\.\d+", one) for one in (text, printed[printed.index("along") :])
            )
            assert [*map(float, shown)] == pytest.approx(
                [*map(float, found[: len(shown)])], rel=1e-4
            )
        else:
            words = (
                (BIN / "python", "-c", text)
                if language == "python"
                else ("bash", "-ec", f"{BIN}/{text}")
            )
            printed = run(*words, cwd=tmp_path).stdout
    assert (tmp_path / "flow.png").exists()


@pytest.mark.slow
@pytest.mark.ranks
def test_the_demo_runs_and_ci_has_the_other_targets(tmp_path):
    demo, *others = re.findall(r"(?m)^make (\w+)", blocks("sh")[0])
    assert all(f"make {target}\n" in (ROOT / ".ci/run").read_text() for target in others)
    run("make", "--old-file=install", demo, f"BIN={BIN}", f"OUT={tmp_path}", cwd=ROOT)
    assert (tmp_path / "solution.png").exists()


@pytest.mark.long
@pytest.mark.ranks
@pytest.mark.parametrize("page", ["time", "groundwater", "elasticity", "curved"])
def test_the_commands_of_the_guides_run(tmp_path, page):
    script = re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / f"{page}.md").read_text(), re.DOTALL)
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    run("bash", "-ec", "".join(script), cwd=tmp_path, env=environment)
    assert len(list(tmp_path.glob("results/*/solution.png"))) == len(script)


@pytest.mark.long
@pytest.mark.ranks
def test_the_page_on_ensembles_prints_what_it_shows(tmp_path):
    page = (ROOT / "docs" / "ensembles.md").read_text()
    script, shown = (
        re.search(rf"```{name}\n(.*?)```", page, re.DOTALL)[1] for name in ("sh", "text")
    )
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    printed = run("bash", "-ec", script, cwd=tmp_path, env=environment).stdout
    for name, *numbers in map(str.split, shown.splitlines()[2:]):
        found = re.search(rf"{name} (.*)", printed)[1].split()
        assert [*map(float, found)] == pytest.approx([*map(float, numbers)], rel=1e-3)


def test_the_gallery_has_every_example_and_demo():
    page = (ROOT / "docs" / "gallery.md").read_text()
    examples = [f"`{path.stem}`" for path in ROOT.glob("lod_fenicsx/examples/*.toml")]
    demos = {path.name for path in ROOT.glob("demos/*.py")} - {"case_runner.py", "fine_solver.py"}
    assert [name for name in [*examples, *demos] if name not in page] == []
