"""What only a real process shows."""

import contextlib
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.thorough

pty = pytest.importorskip("pty")
COMMAND = [sys.executable, "-m", "jaxflow"]


def test_help_does_not_import_jax():
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "solve", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    modules = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "typer" in modules and "jax" not in modules


def test_standard_input_is_not_overwritten():
    with open("small.min") as source:
        command = [*COMMAND, "solve", "-", "-o", "small.min"]
        result = subprocess.run(command, stdin=source, capture_output=True, text=True)
    assert result.returncode == 2 and "overwrite the input" in result.stderr


def test_a_terminal_shows_stages_and_ctrl_c_ends_the_solve(environment):
    terminal, screen = pty.openpty()
    # A background job ignores SIGINT, and its child would too. A handler is not inherited.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    # This method takes minutes, so it cannot end before the signal.
    process = subprocess.Popen(
        [*COMMAND, "demo", "--towns", "5000", "--method", "robust", "-o", "out"],
        stderr=screen,
        env={**environment, "TERM": "xterm"},
    )
    signal.signal(signal.SIGINT, previous)
    os.close(screen)
    shown = b""
    with contextlib.suppress(OSError), open(terminal, "rb", buffering=0) as stream:
        while b", barrier " not in shown and (more := stream.read(4096)):
            shown += more
        process.send_signal(signal.SIGINT)
        process.wait()
    assert process.wait() == -signal.SIGINT and not Path("out").exists()
    assert re.search(rb"Solving 5,000 nodes.*: robust path, step [\d,]+, barrier \d", shown)
    assert b"Traceback" not in shown
    assert b"\x1b[?25l" not in shown


@pytest.fixture
def environment(folder):
    kept = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    return {**kept, "HOME": str(folder), "XDG_CACHE_HOME": str(folder / "cache")}


def test_the_cache_keeps_the_latest_programs_that_fit(environment):
    cache = Path("cache/jaxflow")
    cache.mkdir(0o700, parents=True)
    for age, name in enumerate(["new-cache", "used-cache", "old-cache", "notes"]):
        (cache / name).write_bytes(bytes(400))
        os.utime(cache / name, (1000 - age, 0 if name == "used-cache" else 1000 - age))
    limited = {**environment, "JAX_COMPILATION_CACHE_MAX_SIZE": "1000"}
    subprocess.run([*COMMAND, "--help"], env=limited, check=True, capture_output=True)
    assert {path.name for path in cache.iterdir()} == {"new-cache", "used-cache", "notes"}


@pytest.mark.parametrize(
    ("variable", "value", "modes", "used"),
    [
        ("XDG_CACHE_HOME", "{}/cache", (0o755, 0o755), "cache/jaxflow"),
        ("XDG_CACHE_HOME", "{}/cache", (0o1777, 0o700), "cache/jaxflow"),
        ("XDG_CACHE_HOME", "{}/cache", (0o755, 0o770), None),
        ("XDG_CACHE_HOME", "{}/cache", (0o755, 0o1777), None),
        ("XDG_CACHE_HOME", "{}/cache", (0o777, 0o700), None),
        ("JAX_COMPILATION_CACHE_DIR", "{}/cache/jaxflow", (0o755, 0o700), "cache/jaxflow"),
        ("JAX_COMPILATION_CACHE_DIR", "{}/cache/jaxflow", (0o755, 0o777), None),
        ("XDG_CACHE_HOME", "cache", (0o755, 0o700), ".cache/jaxflow"),
    ],
)
def test_machine_code_is_kept_only_in_private(environment, folder, variable, value, modes, used):
    Path("cache/jaxflow").mkdir(parents=True)
    for path, mode in zip(("cache", "cache/jaxflow"), modes, strict=True):
        os.chmod(path, mode)
    code = "import os, jaxflow.cli as c; c.prepare_process()"
    code += "; print(os.getenv('JAX_COMPILATION_CACHE_DIR'))"
    settings = environment | {variable: value.format(folder)}
    said = subprocess.check_output([sys.executable, "-c", code], env=settings, text=True).strip()
    # An older platformdirs follows a relative name, and then nothing is kept.
    assert said == str(used and folder / used) or (value, said) == ("cache", "None")


def test_help_in_a_legacy_code_page(environment):
    settings = environment | {"PYTHONIOENCODING": "cp437"}
    assert b"--period" in subprocess.check_output([*COMMAND, "unwrap", "--help"], env=settings)


@pytest.mark.slow
def test_the_cache_fills_and_a_closed_pipe_is_quiet(environment):
    reader, writer = os.pipe()
    os.close(reader)
    command = [*COMMAND, "solve", "small.min"]
    result = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, env=environment)
    os.close(writer)
    assert (result.returncode, result.stderr) == (-signal.SIGPIPE, b"")
    assert any(Path("cache/jaxflow").iterdir())


@pytest.mark.slow
def test_64_bits_with_a_cache_that_cannot_be_written(environment):
    Path("cache").write_text("a file where the folder should be")
    text = f"p min 2 1\nn 1 3\nn 2 -3\na 1 2 0 3 {2**60 + 1}\n"
    result = subprocess.run(
        [*COMMAND, "solve", "-"], input=text, capture_output=True, text=True, env=environment
    )
    assert result.stdout == f"s {3 * 2**60 + 3}\nf 1 2 3\n" and result.stderr.count("\n") == 1


def test_a_cache_entry_that_was_cut_short_is_replaced(environment):
    def solve():
        text, command = b"p min 2 1\nn 1 1\nn 2 -1\na 1 2 0 1 1\n", [*COMMAND, "solve", "-"]
        return subprocess.run(command, input=text, env=environment, capture_output=True, check=True)

    first = solve()
    entry = max(Path("cache/jaxflow").glob("*-cache"), key=lambda path: path.stat().st_size)
    os.truncate(entry, 50)
    said = solve().stderr  # XLA may log that it has loaded the other entries
    assert said.endswith(first.stderr) and b"cache" not in said and entry.stat().st_size > 50
