"""What the text of a compiled program shows."""

import re

import numpy as np


def copies_in_loops(compiled_text: str, least: int = 1000) -> list[str]:
    """The shapes of the arrays of `least` entries or more that a compiled program's loops copy."""
    bodies = dict(
        re.findall(r"^(?:ENTRY )?(%?[\w.-]+) \(.*?\{\n(.*?)^\}", compiled_text, re.M | re.S)
    )
    pending = re.findall(r"(?:body|condition)=(%?[\w.-]+)", compiled_text)
    inside: set[str] = set()
    while pending:
        if (name := pending.pop()) in bodies and name not in inside:
            inside.add(name)
            pending += re.findall(r"%?[\w.-]+", bodies[name])
    copies = re.findall(r"(\w+\[([\d,]+)\])\S* copy\(", "".join(map(bodies.__getitem__, inside)))
    return [shape for shape, sizes in copies if np.prod([*map(int, sizes.split(","))]) >= least]
