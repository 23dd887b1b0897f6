"""Every example, and every snippet of the README and the docs, runs."""

import re

import pytest

from tests.support import ROOT, run_python

pytestmark = pytest.mark.long
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text()]


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/[a-z]*.py")), ids=lambda path: path.stem)
def test_example(script, tmp_path):
    printed = run_python(script, "--quick", "--output", tmp_path)
    assert not re.search(r"\bnan\b|line search found", printed)
    assert "unseen digits" in printed if script.stem == "demo" else (tmp_path / f"{script.stem}.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_snippets(page, tmp_path):
    """The snippets of a page are one program, and carry their own assertions."""
    program = tmp_path / "snippets.py"
    program.write_text("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)))
    assert "nan" not in run_python(program, cwd=tmp_path)


def test_docstrings():
    assert "8 passed" in run_python("-m", "pytest", "-q", "-p", "no:cacheprovider", "--doctest-modules", "jaxqn")
