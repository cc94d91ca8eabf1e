"""Every example of the manual, the released manual and the docstrings runs, in 32-bit mode."""

import doctest
import importlib
import os
import re
import textwrap
from pathlib import Path

import jax
import pytest

import jaxflow

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES.remove(ROOT / "docs" / "tutorial.md")  # the example that draws its pictures runs it
RELEASED = sorted(ROOT.glob("tests/released/*/examples"), reverse=True)
SOURCES = sorted(ROOT.glob("jaxflow/**/*.py"))


def having(text, paths):
    found = [path for path in paths if text in path.read_text("utf-8")]
    return [pytest.param(path, id=path.relative_to(ROOT).as_posix()) for path in found]


@pytest.fixture(autouse=True)
def new_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The global setting, not a context, so that an example can change it as a user would.
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", before)


def blocks(page):
    """Blank lines in front of each make a traceback's line numbers the page's."""
    text = page.read_text("utf-8") if page.exists() else ""
    found = list(BLOCK.finditer(text))
    assert len(found) == text.count("```python")
    return ["\n" * text.count("\n", 0, x.start(2)) + textwrap.dedent(x[2]) for x in found]


@pytest.mark.filterwarnings("ignore:jaxflow is compiling its sequential CPU kernels")
@pytest.mark.parametrize("page", having("```python", PAGES))
def test_page(page):
    """Today's examples, and then those of the releases' pages that it no longer has."""
    namespace, done = {"__name__": "__main__"}, set()
    for source in page, *(folder / page.name.lower() for folder in RELEASED):
        codes = [code for code in blocks(source) if code.strip() not in done]
        for code in codes:
            exec(compile(code, str(source), "exec"), namespace)
        done.update(map(str.strip, codes))


def test_every_released_page_is_run():
    run = {x.values[0].name.lower() for x in having("```py", PAGES)}
    assert RELEASED and all(set(os.listdir(folder)) - run <= {"tutorial.md"} for folder in RELEASED)


def test_the_tutorial_still_has_the_released_examples():
    today = {code.strip() for code in blocks(ROOT / "docs" / "tutorial.md")}
    assert {code.strip() for x in RELEASED for code in blocks(x / "tutorial.md")} <= today


@pytest.mark.parametrize("source", having(">>> ", SOURCES))
def test_docstrings(source):
    name = ".".join(source.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert attempted and not failed


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    for name in jaxflow.__all__:
        assert getattr(jaxflow, name).__doc__
        assert f"::: jaxflow.{name}\n" in reference, name
