"""Every example of the manual, the released manual and the docstrings runs, in 32-bit mode."""

import doctest
import importlib
import inspect
import operator
import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import pytest

import jaxflow

pytestmark = pytest.mark.thorough

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES.remove(ROOT / "docs" / "tutorial.md")  # the examples' tests run it, and the released one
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


def test_the_recipe_for_a_cache(tmp_path):
    """A second run of a script, by the recipe's command, finds its program on disk."""
    [command] = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/recipes.md").read_text("utf-8"), re.S)
    script = """
        import jax, jaxflow
        jax.monitoring.register_event_listener(lambda event, **_: print(event))
        assert jaxflow.solve(jaxflow.Graph([0], [1]), 2, [3, -3]).objective == 6
    """
    (tmp_path / "train.py").write_text(textwrap.dedent(script))
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "PYTHONPATH": str(ROOT)}
    first, second = (
        subprocess.check_output(command, shell=True, env=environment, text=True) for _ in range(2)
    )
    assert "cache_misses" in first and "cache_hits" not in first
    assert "cache_hits" in second and "cache_misses" not in second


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


def test_the_reference_gives_the_true_signatures():
    """Its tables are written out, so that they can be read in a checkout."""
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    rows = dict(re.findall(r"^\| `([\w.]+)(?:\((.*?)\))?` \|", reference, re.MULTILINE))
    formats = {f"formats.{name}" for name in {*jaxflow.formats.__all__} - {*jaxflow.__all__}}
    assert rows.keys() >= {*jaxflow.__all__, *formats} - {"formats"}
    for name, listed in rows.items():
        found = operator.attrgetter(name)(jaxflow)
        if listed:
            names = re.findall(r"(?:^|, )(\w+)", listed)
            true = list(inspect.signature(found).parameters)
            expected, ordered = (
                true[: len(names)] if listed.endswith("...") else true,
                listed.split("*")[0],
            )
            assert set(names) == set(expected), name
            assert all(map(operator.eq, re.findall(r"(?:^|, )(\w+)", ordered), true)), name
