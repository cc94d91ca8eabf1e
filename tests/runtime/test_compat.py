import re
from pathlib import Path

import jaxflow

UNPROMISED = re.compile(
    r"\bjax\.(_src|core|extend|experimental|interpreters|custom_derivatives)\b|\bxla_[a-z]"
    r"|from jax import .*\b(core|extend|experimental|interpreters)\b"
)


def test_one_file_names_what_jax_does_not_promise():
    root = Path(jaxflow.__file__).parent
    naming = [x for x in root.rglob("*.py") if UNPROMISED.search(x.read_text("utf-8"))]
    assert naming == [root / "runtime" / "_compat.py"]
