"""The `jaxflow` command."""

from ._app import app
from ._process import prepare_process

__all__ = ["main"]


def main() -> None:
    """Run the command in a process of its own."""
    prepare_process()
    app(prog_name="jaxflow")
