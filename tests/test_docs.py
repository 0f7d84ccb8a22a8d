"""The code in the README, the docs and the notebooks runs."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxpf

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SHORT = {"README", "compatibility", "extending", "migrating", "models", "online", "troubleshooting"}


def code_of(page):
    return "\n".join(
        re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    )


def case_of(page):
    mark = pytest.mark.slow if page.stem in SHORT else pytest.mark.long
    return pytest.param(page, marks=mark, id=page.name)


@pytest.mark.parametrize("page", list(map(case_of, filter(code_of, PAGES))))
def test_each_pages_code_runs_as_one_program(page, tmp_path):
    (tmp_path / "page.py").write_text(code_of(page))
    run = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-3000:]


@pytest.mark.long
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_each_notebook_runs_and_has_its_pictures(path, tmp_path, monkeypatch):
    # With the tests' flags, XLA takes many minutes to compile a batch of searches on counts.
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    nbclient = pytest.importorskip("nbclient", reason="The extra `dev` runs the notebooks.")
    notebook = pytest.importorskip("nbformat").read(path, 4)

    def num_pictures():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    saved = num_pictures()
    for cell in notebook.cells:
        cell.source = cell.metadata.get("quick", cell.source)
    nbclient.execute(notebook, cwd=tmp_path)
    assert num_pictures() == saved > 0


@pytest.mark.sampled(20)
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs/reference.md").read_text()
    modules = [jaxpf, *(getattr(jaxpf, name) for name in jaxpf.__all__)]
    names = {name for module in modules for name in getattr(module, "__all__", ())}
    assert not {name for name in names if not re.search(rf"\b{name}\b", text)}
