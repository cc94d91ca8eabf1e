"""Number the nodes of two tables, and report names that look like slips."""

import difflib
import re
from collections import defaultdict
from collections.abc import Iterator

from jaxflow.formats._cells import words
from jaxflow.formats._errors import FormatError, quote, warn
from jaxflow.formats._table import Table

_MOST_REPORTED = 5
# Three zeros after the mark may be thousands.
_WHOLE = re.compile(r"(-?[0-9]+)(?:[.,](?:0{1,2}|0{4,}))?")
_ROUNDED = re.compile(r"[1-9]([.,][0-9]{1,5})?E\+[12][0-9]")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
# Shorter words are one slip apart by chance, and longer ones are not typed.
_SHORTEST, _LONGEST = 3, 40


def with_whole_ids(arcs: Table, nodes: Table) -> Table:
    """The arcs with one spelling for ids such as 2 and 2.0, unless the nodes list both."""
    listed = {*nodes.cells["node"]}
    ends = dict.fromkeys(arcs.cells["from"] + arcs.cells["to"])
    if rounded := next(filter(_ROUNDED.fullmatch, ends), None):
        cause = f"the node {quote(rounded)} looks like a long id that a spreadsheet has rounded"
        warn(arcs.file, None, f"{cause}, which may join several nodes; save the ids as text")
    spellings: dict[str, str] = {}
    renamed = {}
    for name in [*nodes.cells["node"], *sorted(ends, key=len)]:
        if whole := _WHOLE.fullmatch(name):
            first = spellings.setdefault(whole[1], name)
            if first != name and name not in listed:
                renamed[name] = first
    if not renamed:
        return arcs
    both = " and ".join(map(quote, next(iter(renamed.items()))))
    warn(arcs.file, None, f"{both} were read as one node; if they are two, list both as nodes")
    cells = {end: [renamed.get(name, name) for name in arcs.cells[end]] for end in ("from", "to")}
    return arcs._replace(cells=arcs.cells | cells)


def number_nodes(arcs: Table, nodes: Table) -> dict[str, int]:
    """Each name's id: the listed nodes in their order, then those that only the arcs name."""
    ids: dict[str, int] = {}
    for line, name in zip(nodes.lines, nodes.names("node"), strict=True):
        if name in ids:
            cause = f"the node {quote(name)} is already on line {nodes.lines[ids[name]]}"
            raise FormatError(nodes.file, line, cause)
        ids[name] = len(ids)
    unlisted: dict[str, int] = {}
    lookalikes = {_likeness(name): name for name in ids}
    for line, *ends in zip(arcs.lines, arcs.names("from"), arcs.names("to"), strict=True):
        for name in ends:
            if name in ids:
                continue
            twin = lookalikes.setdefault(_likeness(name), name)
            if twin != name:
                doubt = f"{quote(name)} may or may not be the node {quote(twin)}"
                remedy = f"spell them alike, or list both in {nodes.file}"
                raise FormatError(arcs.file, line, f"{doubt}; {remedy}")
            ids[name], unlisted[name] = len(ids), line
    _report(arcs, nodes, ids, unlisted)
    return ids


def _likeness(name: str) -> str:
    """Equal for names that differ only by what typing or a spreadsheet changes."""
    return " ".join(name.translate(_FULL_WIDTH).casefold().split()).lstrip("0").removesuffix(".")


def _report(arcs: Table, nodes: Table, ids: dict[str, int], unlisted: dict[str, int]) -> None:
    touched = {*arcs.cells["from"], *arcs.cells["to"]}
    if alone := [name for name in ids if name not in touched]:
        others = f" and {len(alone) - 1:,} more" if len(alone) > 1 else ""
        line = nodes.lines[ids[alone[0]]]
        warn(nodes.file, line, f"no arc touches the node {quote(alone[0])}{others}")

    twins, dead = dict(_twins(ids, unlisted)), _dead_ends(arcs, unlisted)
    # A name that is both is the likeliest slip.
    suspects = sorted({*twins, *dead}, key=lambda n: (n not in twins, n not in dead, ids[n]))
    for name in suspects[:_MOST_REPORTED]:
        if name not in unlisted:
            both = f"{quote(name)} and {quote(twins[name])} were read as two nodes"
            warn(nodes.file, nodes.lines[ids[name]], f"{both}; if they are one, spell them alike")
            continue
        near = [twins[name]] if name in twins else _closest(name, nodes.cells["node"])
        facts = ["is a dead end"] * (name in dead) + [f"is nearly {quote(n)}" for n in near]
        cause = f"{quote(name)} was read as a node of its own, but it {' and '.join(facts)}"
        warn(arcs.file, unlisted[name], f"{cause}; correct it, or list it in {nodes.file}")
    if len(suspects) > _MOST_REPORTED:
        more = len(suspects) - _MOST_REPORTED
        warn(arcs.file, None, f"dead ends and names that are nearly others: {more:,} more")


def _closest(name: str, listed: list[str]) -> list[str]:
    # difflib is too slow for long lists, whose names nobody typed.
    few = len(listed) <= 10_000 and len(name) <= _LONGEST
    return difflib.get_close_matches(name, listed, 1) if few else []


def _dead_ends(arcs: Table, unlisted: dict[str, int]) -> set[str]:
    """The unlisted nodes that no flow can pass through on its way to somewhere else."""
    before: dict[str, set[str]] = defaultdict(set)
    after: dict[str, set[str]] = defaultdict(set)
    for tail, head in zip(arcs.cells["from"], arcs.cells["to"], strict=True):
        if tail != head:
            if head in unlisted:
                before[head].add(tail)
            if tail in unlisted:
                after[tail].add(head)
    return {
        name
        for name in unlisted
        if not before[name] or not after[name] or len(before[name] | after[name]) == 1
    }


def _twins(ids: dict[str, int], unlisted: dict[str, int]) -> Iterator[tuple[str, str]]:
    """Names, each with an earlier one that it is another spelling of or, if unlisted, near to."""
    spellings: dict[tuple[str, ...], str] = {}
    # Numbers and single letters tell Hub 1 from Hub 2 on purpose, so they must agree.
    series: dict[tuple[str, ...], list[tuple[str, str]]] = defaultdict(list)
    for name in ids:
        parts = words(name.removesuffix(".0"))
        numbers = tuple(part.lstrip("0") for part in parts if part.isdigit())
        letters = "".join("#" if part.isdigit() else part for part in parts)
        signs = "".join(re.findall(r"^-|-$|'$|[^\w\s.,'’/–—-]", name))
        twin = spellings.setdefault((letters, signs, *numbers), name)
        if twin != name:
            yield name, twin
        elif _SHORTEST <= len(letters.replace("#", "")) <= _LONGEST:
            serials = tuple(part for part in parts if len(part) == 1 and not part.isdigit())
            series[numbers + serials].append((name, letters))
    for members in series.values():
        if len(members) > 1 and members[-1][0] in unlisted:
            yield from _slips(members, unlisted)


def _slips(members: list[tuple[str, str]], unlisted: dict[str, int]) -> Iterator[tuple[str, str]]:
    """Names that one letter added, dropped, changed or moved would turn into an earlier one."""
    seen: dict[str, str] = {}
    for name, letters in members:
        if len(name) == _SHORTEST and name.isupper():
            continue  # codes of airports and countries
        keys = [letters, *(letters[:at] + letters[at + 1 :] for at in range(len(letters)))]
        if name in unlisted and (twin := next((seen[key] for key in keys if key in seen), None)):
            yield name, twin
        for key in keys:
            seen.setdefault(key, name)
