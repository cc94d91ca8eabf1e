"""Feed damaged files to the readers: each must give a sound result or a clear error.

An accepted plain file is also compared, number by number, with a naive reading in exact arithmetic.
"""

import bz2
import gzip
import io
import lzma
import random
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from jaxflow.formats import FormatError, FormatWarning, MaxFlowArrays, MinCostArrays, parse_dimacs
from jaxflow.runtime.limits import TooLargeError

# A damaged file, and what reads and judges it, given the list that collects its warnings.
Trial = tuple[bytes, Callable[[list], None]]
SEEDS = (
    b"c roads\np min 4 5\nn 1 4\nn 4 -4\na 1 2 0 4 2\na 1 3 0 2 2\n"
    b"c middle\na 2 3 1 2 -1\na 2 4 0 -1 3\na 3 4 0 5 1\n",
    b"p min 3 3\r\nn 1 1.5\r\nn 3 -1.5\r\na 1 2 0 inf 0.25\r\na 2 3 -2 1e3 1e30\r\na 3 3 0 0 0",
    b"P MIN 2 1\n\tN 1 9007199254740993\n\tN 2 -9007199254740993\nA 1 2 0 9223372036854775807 7\n",
    b"p max 4 4\nn 1 s\nn 4 t\na 1 2 3\na 1 3 2147483647\na 2 4 2 # thin\na 3 4 9\n",
)
FIELDS = (
    b"0 -1 1 2 +3 007 1.0 .5 5. - + . e 1e 1e400 -1e400 1e-400 1e99999999999 nan inf -inf 0x10 1_0 "
    b"1,5 --1 2147483647 9007199254740993 9223372036854775807 9223372036854775808 "
    b"-9223372036854775808 99999999999999999999999 a n p c s t min max \xff \xe2\x88\x925"
).split() + [b"", b"9" * 5000]
WRAPPERS = (
    lambda data: gzip.compress(data, mtime=0),
    lambda data: bz2.compress(data, 1),
    lambda data: lzma.compress(data, preset=0),
    lambda data: data.decode("latin-1").encode("utf-16"),
)


def damage_bytes(data: bytes, rng: random.Random) -> bytes:
    at = rng.randrange(len(data) + 1)
    byte = bytes([rng.choice(b"0123456789 \n-.") if rng.random() < 0.7 else rng.randrange(256)])
    before, after = data[:at], data[at:]
    return rng.choice(
        [before, before + after[1:], before + byte + after, before + byte + after[1:]]
    )


def damage_lines(data: bytes, rng: random.Random, gap: bytes, spares: list[bytes]) -> bytes:
    lines = data.split(b"\n")
    at, action = rng.randrange(len(lines)), rng.randrange(8)
    if action == 0:
        lines.insert(rng.randrange(len(lines)), lines[at])
    elif action == 1:
        del lines[at]
    elif action == 2:
        lines.insert(rng.randrange(len(lines)), lines.pop(at))
    else:
        fields = lines[at].split(gap)
        fields[rng.randrange(len(fields))] = rng.choice(spares)
        lines[at] = gap.join(fields)
    return b"\n".join(lines)


def mutant(
    data: bytes, rng: random.Random, gap: bytes = b" ", spares: list[bytes] = FIELDS
) -> bytes:
    for _ in range(rng.choice((1, 1, 2, 4))):
        data = (
            damage_bytes(data, rng) if rng.random() < 0.5 else damage_lines(data, rng, gap, spares)
        )
    if rng.random() < 0.1:
        data = rng.choice(WRAPPERS)(data)
        if rng.random() < 0.7:
            data = damage_bytes(data, rng)
    return data


def same(value: np.generic, field: bytes) -> bool:
    if float(field) != float(value):
        return False
    return not field.lstrip(b"+-").isdigit() or Fraction(field.decode()) == value.item()


def check(arrays: MinCostArrays | MaxFlowArrays, data: bytes) -> None:
    for ends in (arrays.tail, arrays.head):
        assert ((ends >= 0) & (ends < arrays.num_nodes)).all()
    if isinstance(arrays, MaxFlowArrays):
        assert arrays.source != arrays.sink and (arrays.capacity >= 0).all()
        return
    assert (arrays.lower <= arrays.capacity).all() and np.isfinite(arrays.supply).all()
    if not data.isascii() or b"\0" in data or b"\x1a" in data:
        return
    records = [line.lower().split() for line in data.splitlines()]
    arcs = [fields for fields in records if fields[:1] == [b"a"]]
    assert len(arcs) == len(arrays.tail)
    for i, (_, tail, head, lower, capacity, cost, *_) in enumerate(arcs):
        assert same(arrays.tail[i] + 1, tail) and same(arrays.head[i] + 1, head)
        assert same(arrays.lower[i], lower) and same(arrays.cost[i], cost)
        if arrays.capacity[i] in (np.inf, np.iinfo(np.int64).max):
            assert not 0 <= float(capacity) < 2**31 - 1
        else:
            assert same(arrays.capacity[i], capacity)
    for _, node, supply, *_ in (fields for fields in records if fields[:1] == [b"n"]):
        assert same(arrays.supply[int(float(node)) - 1], supply)


def dimacs(rng: random.Random) -> Trial:
    data = mutant(rng.choice(SEEDS), rng)
    return data, lambda said: check(parse_dimacs(io.BytesIO(data)), data)


def run(files: int, seed: int, trial: Callable[[random.Random], Trial] = dimacs) -> Counter[str]:
    """Count the outcomes. Every failure is printed with the file that caused it."""
    rng = random.Random(seed)
    outcomes: Counter[str] = Counter(read=0, refused=0, failed=0)
    for _ in range(files):
        data, judge = trial(rng)
        with warnings.catch_warnings(record=True, action="error") as said:
            warnings.simplefilter("always", FormatWarning)
            try:
                judge(said)
                outcomes["read"] += 1
            except (FormatError, TooLargeError):
                outcomes["refused"] += 1
            except Exception as error:
                outcomes["failed"] += 1
                print(f"{error!r} on {data[:300]!r}", file=sys.stderr)
    return outcomes
