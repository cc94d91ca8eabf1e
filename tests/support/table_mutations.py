"""Damaged tables, workbooks, grids and images, for `mutations.run`.

A plain file that is read must agree with a naive reading of all its cells.
"""

import contextlib
import functools
import io
import random
import re
import struct
import zipfile
import zlib

import numpy as np
import openpyxl

from jaxflow.formats import FormatError, read_array, read_raw, read_tables, read_weights
from tests.support.mutations import FIELDS, Trial, damage_bytes, dimacs, mutant

HEADERS = b"from,to,cost,capacity,lower\n", b"node,supply\n"
TABLES = (
    (
        HEADERS[0] + b"Mill,Hub,1.5,1000,0\nMill,Shop,5,3000,2\nHub,Shop,-1,,0\n",
        HEADERS[1] + b"Mill,1200\nHub,0\nShop,-1200\n",
    ),
    (
        b'Lanes\r\nSource,Target,Cost ($),max,min\r\n"A, 1",B,"$1,50",1.000,-\r\nB,C,(2),NA,3\r\n',
        b'id,name,supply,demand,x,y\n1,"A, 1",1.200,,0,1\n2,C,,1 200 t,2,3\nTotal,,1200,1200,,\n',
    ),
)
GRIDS = (
    b"4,0,9\n7,5.5,2\n6,1,8\n",
    b"4\n0.5\n7\n",
    b"0,5\n0,25\n",
    b",0,1\n0,4,nan\n1,7,5\n",
    b"Title\n,count\n0,4\n1,0\n",
    b"x,y,value\n0,0,4\n2,0,1\n1,3,2\n",
    b"# comment\n1;2,5;\r\n4;1.600;\r\n",
)
CELLS = FIELDS + b'NA $1 (3) "1,5" " ; Hubb hub Total min max cost supply 1.200 #N/A'.split()
NUMBER = rb"-?[0-9]{1,9}(\.[0-9]{1,2})?"


def tables(rng: random.Random) -> Trial:
    files, which = list(rng.choice(TABLES)), rng.randrange(2)
    files[which] = mutant(files[which], rng, b",", CELLS)
    return files[which], lambda said: check_tables(files, said)


def check_tables(files: list[bytes], said: list) -> None:
    arrays, names, *_ = read_tables(*map(io.BytesIO, files))
    assert len(set(names)) == arrays.num_nodes == len(arrays.supply)
    assert (arrays.lower <= arrays.capacity).all() and np.isfinite(arrays.supply).all()
    shapes = rb"(\w+,\w+(,(%s)?){3}\n)+" % NUMBER, rb"(\w+,%s\n)+" % NUMBER
    plain = zip(HEADERS, shapes, files, strict=True)
    if not all(re.fullmatch(header + shape, data) for header, shape, data in plain):
        return
    arcs, nodes = ([row.split(",") for row in data.decode().split()[1:]] for data in files)
    limits = np.where(arrays.capacity == 2**63 - 1, np.inf, arrays.capacity)
    read = zip(arrays.tail, arrays.head, arrays.cost, limits, arrays.lower, strict=True)
    assert [(names[tail], names[head], *rest) for tail, head, *rest in read] == [
        (tail, head, float(cost), float(limit or "inf"), float(lower or 0))
        for tail, head, cost, limit, lower in arcs
    ]
    supplies = {name: float(supply) for name, supply in nodes}
    assert arrays.supply.tolist() == [supplies.get(name, 0) for name in names]


@functools.cache
def workbook_parts() -> dict[str, bytes]:
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for data in TABLES[0]:
        sheet = book.create_sheet()
        for row in data.decode().split():
            sheet.append([float(c) if c[-1:].isdigit() else c or None for c in row.split(",")])
    book.worksheets[1].merge_cells("A2:A3")
    book.save(stream)
    with zipfile.ZipFile(stream) as archive:
        # The properties hold the time, which would make each run's files differ.
        return {name: archive.read(name) for name in archive.namelist() if "core" not in name}


def workbooks(rng: random.Random) -> Trial:
    parts, stream = workbook_parts().copy(), io.BytesIO()
    name = rng.choice([name for name in parts if re.search("sheet[23]|Strings|workbook", name)])
    parts[name] = damage_bytes(parts[name], rng)
    with zipfile.ZipFile(stream, "w") as archive:
        for each, part in parts.items():
            archive.writestr(zipfile.ZipInfo(each), part)
    data = damage_bytes(stream.getvalue(), rng) if rng.random() < 0.2 else stream.getvalue()
    return parts[name], lambda said: check_tables([data, data], said)


def grids(rng: random.Random) -> Trial:
    data = mutant(rng.choice(GRIDS), rng, b",", CELLS)
    options = {
        "decimal": rng.choice([None, None, None, ".", ","]),
        **{key: rng.choice([None] * 6 + [False, True]) for key in ("header", "index")},
    }

    def judge(said: list) -> None:
        grid = read_array(io.BytesIO(data), **options)
        assert grid.ndim == 2 and grid.size
        plain = re.fullmatch(rb"(%s[,\n])+" % NUMBER, data) and data.endswith(b"\n")
        if plain and not any(options.values()):
            text = data.replace(b",", b".") if grid.shape[1] == 1 else data
            assert grid.tolist() == [[*map(float, row.split(b","))] for row in text.split()]

    return data, judge


def images(rng: random.Random) -> Trial:
    """Sixteen-bit PNG with sound checksums round damaged chunks, and rasters of any type."""
    if rng.random() < 0.5:
        kind, channels = rng.choice([(0, 1), (2, 3), (4, 2), (6, 4)])
        rows = b"".join(b"\0" + rng.randbytes(6 * channels) for _ in range(2))
        header = struct.pack(">IIBBBBB", 3, 2, 16, kind, 0, 0, 0)
        chunks = [b"IHDR" + header, b"IDAT" + zlib.compress(rows), b"IEND"]
        at = rng.randrange(3)
        chunks[at] = chunks[at][:4] + damage_bytes(chunks[at][4:], rng)
        framed = (struct.pack(f">I{len(c)}sI", len(c) - 4, c, zlib.crc32(c)) for c in chunks)
        data = b"\x89PNG\r\n\x1a\n" + b"".join(framed)
        return data, lambda said: np.testing.assert_array_less(read_array(io.BytesIO(data)), 2**16)
    dtype = rng.choice(["complex64", "complex128", "float16", "float32", "float64", "int16"])
    data = damage_bytes((9 * np.sin(np.arange(1024) / 9)).astype(dtype).tobytes(), rng)
    data = rng.randbytes(len(data)) if rng.random() < 0.1 else data

    def judge(said: list) -> None:
        with contextlib.suppress(FormatError):
            read_weights(io.BytesIO(data), (32, 32))
        assert read_raw(io.BytesIO(data), 32, dtype=dtype).tobytes() == data

    return data, judge


TRIALS = {trial.__name__: trial for trial in (dimacs, tables, workbooks, grids, images)}
