"""Give each role its column, and refuse every choice that could be wrong."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from ...runtime.advice import Option
from .._cells import Row, plain, words
from .._errors import FormatError, listing, quote, warn
from .._notation import is_number, split_unit, try_number
from ._headings import (
    ARC_ROLES,
    DIRECTIONS,
    NODE_ROLES,
    REVERSES,
    VAGUE,
    Role,
    bracketed,
    is_two_way,
    meaning,
    resembles,
    units_of,
)

Chosen = Mapping[str, str | None]
_DOUBTFUL_LOWER = {"min": ("max", "minutes"), "lb": ("ub", "pounds")}
_LENGTH = re.compile(r"\b(t?km|kilomet\w+|mi|miles?|dist|distance|length)\b")


class Kind(NamedTuple):
    """One of the two tables. It needs a column for one role of each group in `needed`."""

    name: str
    roles: dict[str, Role]
    needed: tuple[tuple[str, ...], ...]


ARCS = Kind("arcs", ARC_ROLES, (("from",), ("to",), ("cost",)))
NODES = Kind("nodes", NODE_ROLES, (("node",), ("supply", "demand")))


def column(role: str, heading: object, when: str = "") -> Option:
    """How a user names a role's column. None says that the role has none."""
    return Option("columns", {role: heading}, when)


def check_chosen(chosen: Chosen) -> None:
    roles = [*ARCS.roles, *NODES.roles]
    for role, heading in chosen.items():
        if role not in roles:
            raise ValueError(f"{role!r} is not the role of a column: use one of {', '.join(roles)}")
        if not isinstance(heading, str | None):
            raise ValueError(f"the column for {role!r} must be a heading or None, not {heading!r}")


def candidates(cells: list[str], kind: Kind, chosen: Chosen) -> dict[str, list[tuple[int, int]]]:
    """For each role that the row could head, the ranks and places of its columns, best first."""
    found: dict[str, list[tuple[int, int]]] = {}
    for role, heading in chosen.items():
        if heading and role in kind.roles and (places := _find(cells, heading)):
            found[role] = [(0, place) for place in places]
    taken = {place for ranked in found.values() for _, place in ranked}
    for place, cell in enumerate(cells):
        if place not in taken and (meant := meaning(cell, kind.roles)) and meant[0] not in chosen:
            found.setdefault(meant[0], []).append((meant[1], place))
    return {role: sorted(ranked) for role, ranked in found.items()}


def _find(cells: list[str], heading: str) -> list[int]:
    exact = [place for place, cell in enumerate(cells) if cell == heading.strip()]
    wanted = plain(heading), bracketed(heading)
    return exact or [
        place
        for place, cell in enumerate(cells)
        if wanted[0] and wanted in ((plain(cell), bracketed(cell)), (plain(cell), ""))
    ]


class Columns:
    """The choice of columns for one table. `places` holds each role's."""

    def __init__(self, file: str, header: Row, rows: list[Row], kind: Kind, chosen: Chosen) -> None:
        self.file, self.header, self.rows, self.kind, self.chosen = file, header, rows, kind, chosen
        self.places: dict[str, int] = {}

    def choose(self, names: Collection[str]) -> dict[str, int]:
        """`names` are those of the arcs' ends, which tell a column of ids from one of labels."""
        found = candidates(self.header.cells, self.kind, self.chosen)
        for role, heading in self.chosen.items():
            if heading and role in self.kind.roles and role not in found:
                there = listing(self.header.cells)
                raise self._error(f"no column is headed {quote(heading)}; there are {there}")
        if "node" in found:
            ends = {name.removesuffix(".0") for name in names}
            own = {at: {x.removesuffix(".0") for x in self._cells(at)} for _, at in found["node"]}
            shared = {place: len(cells & ends) for place, cells in own.items()}
            most = max(shared.values())
            found["node"] = [pair for pair in found["node"] if shared[pair[1]] == most]
        settled = self._settle_amounts(found)
        if self.kind is ARCS:
            self._settle_directions(found)
        for role, ranked in found.items():
            self._take(role, ranked)
        for role, check in ("cost", self._check_cost), ("lower", self._check_lower):
            if role in self.places and role not in self.chosen:
                check()
        self._check_unused(settled | set(self.chosen))
        return self.places

    def _settle_amounts(self, found: dict[str, list[tuple[int, int]]]) -> set[str]:
        """A column of signed supplies, or of signed demands, needs no other: say which."""
        for role, other in ("supply", "demand"), ("demand", "supply"):
            if role in found and (other not in found or found[other][0][0] > found[role][0][0]):
                values = self._values(found[role][0][1])
                signed = min(values, default=0) < 0 < max(values)
                if signed or (not any(values) and other not in found):
                    found.pop(other, None)
                    return {other}
        return set()

    def _settle_directions(self, found: dict[str, list[tuple[int, int]]]) -> None:
        """Keep one way of telling two-way rows, and only a column whose cells do tell them."""
        for role in REVERSES + DIRECTIONS:
            if role not in found or role in self.chosen:
                continue
            cells = {*self._cells(found[role][0][1])}
            if role in REVERSES:
                if not any(cells) or any(map(self.chosen.get, DIRECTIONS)):
                    del found[role]
            elif found.keys() & REVERSES or all(is_two_way(role, cell) is None for cell in cells):
                del found[role]
        if "reverse_cost" in found and "reverse_cost" not in self.chosen:
            cost, back = (self.header.cells[found[role][0][1]] for role in ("cost", "reverse_cost"))
            if "cost" in self.chosen and plain(cost) != "cost":
                either = column("reverse_cost", ...), column("reverse_cost", None, "to do without")
                raise self._error(f"{quote(back)} may not go with {quote(cost)}", *either)
        if {*found, *self.chosen} & {*DIRECTIONS, *REVERSES}:
            return
        # Gephi's heading is "Type", which only the cells explain.
        for place, heading in enumerate(self.header.cells):
            if re.search("type|direct|way", plain(heading)):
                cells = {cell.casefold() for cell in self._cells(place) if cell}
                ways = {is_two_way(None, cell) for cell in cells}
                # Under "vehicle type", "both" says nothing of direction.
                vague = cells <= {"both", "mutual"} and "type" in plain(heading)
                if "undirected" in cells or (ways and None not in ways and not vague):
                    found["directed"] = [(0, place)]

    def _take(self, role: str, ranked: list[tuple[int, int]]) -> None:
        (rank, place), *rivals = ranked
        heading = self.header.cells[place]
        for other, at in () if role in ("x", "y") else rivals:
            # Beside "cost", a vague "weight" is something else, but "unit cost" is as likely.
            close = role not in ("from", "to", "node") and (rank < VAGUE) == (other < VAGUE)
            if (other == rank or close) and self._cells(place) != self._cells(at):
                rival = self.header.cells[at]
                cause = f"{quote(heading)} and {quote(rival)} both mean '{role}'"
                raise self._error(cause, column(role, heading), column(role, rival))
        self.places[role] = place

    def _check_cost(self) -> None:
        """`weight (kg)` may be a load, and `cost per km` may want multiplying by a length."""
        heading = self.header.cells[at := self.places["cost"]]
        what, *per = re.split(r"/|(?<![a-z])per", heading.lower())
        stated = units_of(what, True).keys() & {"measure", "money"}
        is_load = plain(heading) in ("weight", "freight", "rate") and stated == {"measure"}
        others = " ".join(self.header.cells[:at] + self.header.cells[at + 1 :])
        is_rate = all(_LENGTH.search(" ".join(words(text))) for text in (" ".join(per), others))
        if is_load or is_rate:
            either = column("cost", heading, "if it is"), column("cost", ...)
            raise self._error(f"{quote(heading)} may not be the cost of the whole arc", *either)

    def _check_lower(self) -> None:
        """`min` may be minutes and `lb` pounds, unless `max` or `ub` stands beside them."""
        heading = self.header.cells[self.places["lower"]]
        partner, other = _DOUBTFUL_LOWER.get(plain(heading), ("", ""))
        upper = self.header.cells[self.places["capacity"]] if "capacity" in self.places else ""
        # Most arcs take some time, and most loads have a weight.
        usual = 2 * sum(value > 0 for value in self._values(self.places["lower"])) >= len(self.rows)
        if partner and usual and plain(upper) != partner and not units_of(heading, False):
            either = column("lower", None, f"if it is {other}"), column("lower", heading)
            raise self._error(f"{quote(heading)} may be {other} or a lower bound", *either)

    def _check_unused(self, settled: set[str]) -> None:
        """A misspelt "capacity" would otherwise lift every limit."""
        used = self.places.values()
        unused = [at for at, heading in enumerate(self.header.cells) if heading and at not in used]
        for name, role in self.kind.roles.items():
            for place in () if name in self.places or name in settled else unused:
                heading = self.header.cells[place]
                if resembles(heading, role) and any(self._values(place)):
                    doubt = f"no column is headed '{name}', but {quote(heading)} looks like it"
                    either = column(name, heading, "to use it"), column(name, None, "to do without")
                    raise self._error(doubt, *either)
        if unused:
            listed = listing(self.header.cells[place] for place in unused)
            unlimited = self.kind is ARCS and "capacity" not in {*self.places, *settled}
            effect = "; none is the capacity, so no arc has a limit" * unlimited
            warn(self.file, None, f"columns not used: {listed}{effect}")

    def _cells(self, place: int) -> list[str]:
        return [cells[place] if place < len(cells) else "" for _, cells in self.rows]

    def _values(self, place: int) -> list[int | float]:
        """The column's numbers, right in sign if not in size: the decimal mark is not yet known."""
        bare = (split_unit(cell)[0] for cell in self._cells(place) if cell)
        return [try_number(c, ".") or try_number(c, ",") or 0 for c in bare if is_number(c)]

    def _error(self, cause: str, *options: Option) -> FormatError:
        return FormatError(self.file, self.header.line, cause, *options)
