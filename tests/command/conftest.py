from pathlib import Path

import pytest

pytest.register_assert_rewrite("commands")


@pytest.fixture(autouse=True)
def case_folder(tmp_path, monkeypatch):
    """Each test runs in a folder of its own, which holds case.toml."""
    from commands import CASE

    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("LOD_FENICSX_TRACEBACK", raising=False)
    Path("case.toml").write_text(CASE)
