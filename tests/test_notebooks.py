"""The teaching notebooks run afresh, and the committed copies are fit to read."""

import importlib
import re
import shutil
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

FOLDER = Path(__file__).parents[1] / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))

LOCAL_PATH = re.compile(r"(?<![\w<.])/(?:\w[\w.-]*/)+\w|\b[A-Z]:\\\w+\\|site-packages|ipykernel_\d")
STATUS = re.compile(
    r"\b(?:solved|stationary|no_equilibrium|infeasible|iteration_limit|diverged|stalled|True|False)\b"
)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
MARKUP_AND_COUNTS = re.compile(r"<style.*?</style>|<[^<>]*>|[\d,]+ iterations?", re.S)

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def read(path):
    return nbformat.read(path, as_version=4)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def written(cell):
    """What a cell shows, but for pictures."""
    texts = []
    for output in cell.outputs:
        data = output.get("data", {"text/plain": output.get("text", "")})
        texts.append(data.get("text/html") or data.get("text/latex") or data["text/plain"])
    return "\n".join(texts)


def numbers(cell):
    return list(map(float, NUMBER.findall(MARKUP_AND_COUNTS.sub(" ", written(cell)))))


def pictures(cell):
    return sum("image/png" in output.get("data", {}) for output in cell.outputs)


def faults(notebook):
    for number, cell in enumerate(code_cells(notebook), start=1):
        if cell.execution_count != number:
            yield f"cell {number} was not run in order"
        if not cell.outputs:
            yield f"cell {number} has no output"
        if any(o.output_type == "error" or o.get("name") == "stderr" for o in cell.outputs):
            yield f"cell {number} shows an error or a warning"
        if LOCAL_PATH.search(cell.source + "\n" + written(cell)):
            yield f"cell {number} shows a local path"


@pytest.fixture
def execute(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    # This builds the font cache. A kernel that had to would say so on stderr.
    importlib.import_module("matplotlib.font_manager")
    # A notebook may read the models' data, as it does in a clone.
    shutil.copytree(FOLDER.parent / "models", tmp_path / "models")
    (tmp_path / FOLDER.name).mkdir()

    def run(notebook):
        # With no folder of kernels to search, "python3" is ipykernel on this interpreter.
        manager = AsyncKernelManager(
            kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[])
        )
        client = NotebookClient(notebook, km=manager, timeout=600, startup_timeout=300)
        return client.execute(cwd=tmp_path / FOLDER.name, cleanup_kc=True)

    return run


@each_notebook
def test_runs_and_shows_what_is_committed(path, execute):
    fresh = execute(read(path))
    assert list(faults(fresh)) == []
    for now, then in zip(code_cells(fresh), code_cells(read(path)), strict=True):
        assert pictures(now) == pictures(then), now.source
        assert STATUS.findall(written(now)) == STATUS.findall(written(then)), now.source
        if "varies" not in then.metadata.get("tags", []):
            # The prose quotes these numbers. A third decimal may round the other way.
            assert numbers(now) == pytest.approx(numbers(then), rel=1e-5, abs=1.1e-3), now.source


@each_notebook
def test_the_committed_copy_is_clean(path):
    notebook = read(path)
    nbformat.validate(notebook)
    assert list(faults(notebook)) == []
    assert any(map(pictures, code_cells(notebook)))


@each_notebook
def test_exercises_have_answers_and_links_lead_somewhere(path):
    prose = "\n".join(cell.source for cell in read(path).cells if cell.cell_type == "markdown")
    asked = re.findall(r"^\*\*(\d)\.\*\*", prose, re.M)
    assert len(asked) >= 2
    assert re.findall(r"^### Answer (\d)", prose, re.M) == asked
    assert [to for to in re.findall(r"\]\((\S+?)\)", prose) if not (FOLDER / to).exists()] == []


def test_the_index_lists_every_notebook():
    index = (FOLDER / "README.md").read_text(encoding="utf-8")
    assert NOTEBOOKS
    assert re.findall(r"\]\((\S+\.ipynb)\)", index) == [path.name for path in NOTEBOOKS]


def test_faults_are_caught(execute):
    sources = ["import sys; print('a', file=sys.stderr)", "print('/home' + '/ash/a.py')", "pass"]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    assert "cell 1 was not run in order" in faults(notebook)
    assert list(faults(execute(notebook))) == [
        "cell 1 shows an error or a warning",
        "cell 2 shows a local path",
        "cell 3 has no output",
    ]
    notebook.cells[0].source = "1 / 0"
    with pytest.raises(CellExecutionError, match="ZeroDivisionError"):
        execute(notebook)
