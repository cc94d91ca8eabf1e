from pathlib import Path

import pytest
from typer.testing import CliRunner

from jaxflow.cli._app import app

FILES = {
    "small.min": "p min 3 3\nn 1 4\nn 3 -4\na 1 2 0 3 1\na 1 3 0 3 5\na 2 3 0 3 1\n",
    "arcs.csv": "from,to,cost,capacity\n=Plant,NA,1,3\n=Plant,007,5,3\nNA,007,1,\n",
    "nodes.csv": "node,supply,x,y\n=Plant,4,0,0\nNA,,1,1\n007,-4,2,0\n",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A working folder with one problem, whose optimum is 11, in both formats."""
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)
    return tmp_path


@pytest.fixture
def run():
    def invoke(command, *more, input=None):
        arguments = [*command.split(), *map(str, more)]
        return CliRunner().invoke(app, arguments, input=input, catch_exceptions=False)

    return invoke
