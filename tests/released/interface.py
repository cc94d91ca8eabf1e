"""Describes the importable jaxflow, whichever it is, in plain data that can be compared."""

import contextlib
import inspect
import operator
import shlex
import shutil
import tempfile
from pathlib import Path

import numpy as np
import typer.main
from typer.testing import CliRunner

import jaxflow
import jaxflow.formats
from jaxflow.cli._app import app

FILES = Path(__file__).parent / "files"


def parameters(function):
    def default(value):
        if value is inspect.Parameter.empty:
            return None
        return repr(value) if isinstance(value, int | float | str | tuple | None) else "an object"

    listed = inspect.signature(function).parameters.values()
    return [[x.name, x.kind.name, default(x.default)] for x in listed]


def _describe(name, thing):
    if not inspect.isclass(thing):
        yield name, {"parameters": parameters(thing)}
        return
    bases = [base.__name__ for base in thing.__mro__[1:] if base.__module__ == "builtins"]
    yield name, {"bases": bases, "fields": list(getattr(thing, "_fields", ()))}
    for member in thing.__members__.values() if hasattr(thing, "__members__") else ():
        yield f"{name}.{member.name}", {"value": member.value}
    own = [base for base in thing.__mro__ if base.__module__.startswith("jaxflow")]
    for member in sorted(
        {x for base in own for x in (*vars(base), *inspect.get_annotations(base))}
    ):
        if not member.startswith("_") and not member.isupper():
            value = getattr(thing, member, None)
            signature = {"parameters": parameters(value)} if inspect.isfunction(value) else {}
            yield f"{name}.{member}", signature


def public():
    formats = [f"formats.{name}" for name in jaxflow.formats.__all__]
    return [name for name in jaxflow.__all__ if name != "formats"] + formats


def names():
    """Every public name and its public members."""
    things = {name: operator.attrgetter(name)(jaxflow) for name in public()}
    found = dict(item for name, thing in things.items() for item in _describe(name, thing))
    for name in "Automatic", "Graph", "Laplacian", "PredictorCorrector", "RobustPath":
        found[f"{name}()"] = {"parameters": parameters(things[name].__init__)}
    return found


def options():
    """Each spelling of each command's options, and its arguments by position."""
    group, found = typer.main.get_command(app), {}
    for name, command in {"jaxflow": group, **group.commands}.items():
        for position, option in enumerate(command.params):
            for spelling in option.opts if option.opts[0].startswith("-") else [position]:
                found[f"{name} {spelling}"] = {
                    "required": option.required,
                    "flag": getattr(option, "is_flag", False),
                }
    return found


def outcome(command):
    """Runs a command line among the sample files: its exit status, output and new text files."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(FILES, folder, dirs_exist_ok=True)
        before = set(Path().iterdir())
        result = CliRunner().invoke(app, shlex.split(command), catch_exceptions=False)
        written = {path.name: _text(path) for path in sorted(set(Path().iterdir()) - before)}
    return {"exit status": result.exit_code, "output": result.stdout, "files": written}


def _text(path):
    if path.suffix != ".npy":
        return path.read_bytes().decode()
    array = np.load(path)
    return f"{array.dtype} {array.round(6).tolist()}"
