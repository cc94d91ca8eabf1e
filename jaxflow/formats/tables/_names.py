"""Number the nodes of two tables, and refuse names that look like slips."""

import difflib
import itertools
import re
from collections import defaultdict
from collections.abc import Iterator

from ...runtime.advice import Option
from .._cells import words
from .._errors import FormatError, listing, quote, warn
from ._table import Table

# Three zeros after the mark may be thousands.
_WHOLE = re.compile(r"(-?[0-9]+)(?:[.,](?:0{1,2}|0{4,}))?")
_ROUNDED = re.compile(r"[1-9]([.,][0-9]{1,5})?E\+[12][0-9]")
# Shorter words are one slip apart by chance, and longer ones are not typed.
_SHORTEST, _LONGEST = 3, 40
_MOST_COMPARED = 20
_Open = tuple[bool, bool]  # whether no arc enters a node, and whether none leaves it
_SIMILAR = 0.65  # difflib's ratio for Shop and Shop Ltd
_MEANT = Option("accept", ["names"], "if every name is as it should be")


def with_whole_ids(arcs: Table, nodes: Table) -> Table:
    """The arcs with one spelling for ids such as 2 and 2.0, unless the nodes list both."""
    listed, renamed = {*nodes.cells["node"]}, {}
    ends = dict.fromkeys(arcs.cells["from"] + arcs.cells["to"])
    spellings: dict[str, str] = {}
    for name in [*nodes.cells["node"], *sorted(ends, key=len)]:
        if whole := _WHOLE.fullmatch(name):
            first = spellings.setdefault(whole[1], name)
            renamed[name] = name if name in listed else first
    cells = {end: [renamed.get(name, name) for name in arcs.cells[end]] for end in ("from", "to")}
    return arcs._replace(cells=arcs.cells | cells)


def number_nodes(arcs: Table, nodes: Table, idle: list[bool], checked: bool) -> dict[str, int]:
    """Each name's id: the listed nodes in their order, then those that only the arcs name.

    A listed node is `idle` if it has no supply or demand.
    """
    ids: dict[str, int] = {}
    for line, name in zip(nodes.lines, nodes.names("node"), strict=True):
        if name in ids:
            cause = f"the node {quote(name)} is already on line {nodes.lines[ids[name]]}"
            raise FormatError(nodes.file, line, cause)
        ids[name] = len(ids)
    unlisted: dict[str, int] = {}
    before: dict[str, set[str]] = defaultdict(set)
    after: dict[str, set[str]] = defaultdict(set)
    for line, tail, head in zip(arcs.lines, arcs.names("from"), arcs.names("to"), strict=True):
        after[tail].add(head)
        before[head].add(tail)
        for name in tail, head:
            if name not in ids:
                ids[name], unlisted[name] = len(ids), line
    alone = {name: None for name in ids if not before[name] and not after[name]}
    passing = [name for name, at in ids.items() if name in unlisted or idle[at]]
    # Flow cannot reach these, or cannot go on from them to somewhere else.
    dead = {name: None for name in passing if not before[name] or not after[name]}
    turning = {name for name in passing if len(before[name] | after[name]) == 1}
    if checked and (rounded := next(filter(_ROUNDED.fullmatch, ids), None)):
        cause = f"the node {quote(rounded)} looks like a long id that a spreadsheet has rounded"
        raise FormatError(arcs.file, None, f"{cause}, so save the ids as text", _MEANT)
    loose = {name: (not before[name], not after[name]) for name in (*dead, *alone)}
    stranded = [name for name in alone if not idle[ids[name]]]
    twins = _twins(ids, unlisted, {*loose, *turning}), _halves(ids, unlisted, loose, stranded)
    for name, twin in itertools.chain(*twins) if checked else ():
        doubt = f"{quote(name)} may or may not be the node {quote(twin)}"
        remedy = f"spell them alike or list both in {nodes.file}"
        raise FormatError(arcs.file, unlisted[name], f"{doubt}, so {remedy}", _MEANT)
    if unused := [*alone, *(name for name in dead if name in unlisted)]:
        warn(arcs.file, None, f"no flow can pass through these nodes: {listing(unused, 5)}")
    return ids


def _halves(
    ids: dict[str, int], unlisted: dict[str, int], loose: dict[str, _Open], stranded: list[str]
) -> Iterator[tuple[str, str]]:
    """Unlisted dead ends, each with a similar name, or with the other half of a cut route."""
    suspects = [name for name in loose if name in unlisted][:_MOST_COMPARED]
    series = defaultdict(list)
    for name in ids if suspects else ():
        if not name.isdigit() and len(name) <= _LONGEST:
            series[tuple(re.findall("[0-9]+", name))].append(name)
    for name in suspects:
        # Numbers tell Hub 1 from Hub 2 on purpose. Nobody types a very long list.
        typed = [] if name.isdigit() else series[tuple(re.findall("[0-9]+", name))][:10_000]
        halves = [other for other in typed if loose.get(other, loose[name]) != loose[name]]
        halves += [x for x in typed if len(x) >= _SHORTEST and x in name]
        for twin in difflib.get_close_matches(name[:_LONGEST], typed, 2, _SIMILAR) + halves:
            if twin != name and twin[:-1] != name[:-1]:  # as in Shop A and Shop B
                yield name, twin
        yield from ((name, twin) for twin in stranded)


def _twins(
    ids: dict[str, int], unlisted: dict[str, int], dead: set[str]
) -> Iterator[tuple[str, str]]:
    """Unlisted names, each with an earlier one that it is another spelling of, or a slip from."""
    spellings: dict[tuple[str, ...], str] = {}
    near: dict[tuple[str, ...], str] = {}
    for name in ids if unlisted else ():
        parts = words(name.removesuffix(".0"))
        numbers = tuple(part.lstrip("0") for part in parts if part.isdigit())
        letters = "".join("#" if part.isdigit() else part for part in parts)
        signs = "".join(re.findall(r"^-|-$|'$|[^\w\s.,'’/–—-]|(?<=\d)\.(?=0)", name))
        twin = spellings.setdefault((letters, signs, *numbers), name)
        if twin != name and name in unlisted:
            yield name, twin
        is_code = len(name) == _SHORTEST and name.isupper()  # of an airport or a country
        if is_code or not _SHORTEST <= len(letters.replace("#", "")) <= _LONGEST:
            continue
        # Numbers and single letters tell Hub 1 from Hub 2 on purpose, so they must agree.
        series = *numbers, *(part for part in parts if len(part) == 1 and not part.isdigit())
        # A letter added, dropped, changed or moved leaves both names alike without one letter.
        for at in range(len(letters) + 1):
            twin = near.setdefault((letters[:at] + letters[at + 1 :], *series), name)
            if twin != name and name in unlisted and (name in dead or twin in dead):
                yield name, twin
