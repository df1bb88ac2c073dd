"""The README as it is written, and the manual's links."""

import json
import re

import pytest
from launch import BIN, ROOT, run

README = (ROOT / "README.md").read_text()


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", README, re.DOTALL)


def test_the_snippet_is_the_tested_demo():
    (snippet,) = blocks("python")
    assert (ROOT / "demos" / "quickstart.py").read_text().endswith(snippet)


@pytest.mark.long
def test_the_case_file_commands_run(tmp_path):
    (tmp_path / ".venv").symlink_to(BIN.parent)
    run("bash", "-ec", blocks("sh")[1], cwd=tmp_path)
    summary = json.loads((tmp_path / "results" / "richards" / "summary.json").read_text())
    assert summary["converged"] and summary["ranks"] == 2 and summary["estimated_error"] < 1e-4


@pytest.mark.long
def test_the_ported_scripts_run(tmp_path):
    page = (ROOT / "docs" / "porting.md").read_text()
    script = "".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    result = run(BIN / "python", "-c", f"{script}print(w.x.array[2::3].max())", cwd=tmp_path)
    assert float(result.stdout) == pytest.approx(393, rel=1e-4)


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name}: {target}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert anchor in anchors, f"{page.name}: {target}#{anchor}"


@pytest.mark.long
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
