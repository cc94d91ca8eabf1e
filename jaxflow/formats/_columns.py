"""Give each role its column, and refuse or report every choice that could be wrong."""

import re
import shlex
from collections.abc import Collection, Mapping
from typing import NamedTuple

from jaxflow.formats._cells import Row
from jaxflow.formats._errors import FormatError, quote, warn
from jaxflow.formats._headings import (
    ARC_ROLES,
    DIRECTIONS,
    NODE_ROLES,
    REVERSES,
    Role,
    bracketed,
    is_travel,
    is_two_way,
    meaning,
    plain,
    resembles,
)
from jaxflow.formats._notation import is_number, split_unit, try_number

Chosen = Mapping[str, str | None]


class Kind(NamedTuple):
    """One of the two tables. It needs a column for one role of each group in `needed`."""

    name: str
    roles: dict[str, Role]
    needed: tuple[tuple[str, ...], ...]
    titles: tuple[str, ...]


ARCS = Kind("arcs", ARC_ROLES, (("from",), ("to",), ("cost",)), ("arcs", "edges"))
NODES = Kind("nodes", NODE_ROLES, (("node",), ("supply", "demand")), ("nodes", "vertices"))


def option(role: str, heading: str = "HEADING") -> str:
    """How a user names a role's column. An empty heading says that the role has none."""
    if not heading.isprintable() or len(heading) > 48:
        heading = "HEADING"
    return f"--column {role}={shlex.quote(heading) if heading else ''}"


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


def _whole(names: Collection[str]) -> set[str]:
    return {name.removesuffix(".0") for name in names}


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
                there = ", ".join(quote(cell) for cell in self.header.cells if cell)
                raise self._error(f"no column is headed {quote(heading)}; there are {there}")
        if "node" in found:
            ends = _whole(names)
            shared = {place: len(_whole(self._cells(place)) & ends) for _, place in found["node"]}
            found["node"] = [
                pair for pair in found["node"] if shared[pair[1]] == max(shared.values())
            ]
        settled = self._settle_amounts(found)
        if self.kind is ARCS:
            self._settle_directions(found)
        for role, ranked in found.items():
            self._take(role, ranked)
        if "lower" in self.places and "lower" not in self.chosen:
            self._check_lower()
        self._check_unused(settled | set(self.chosen))
        return self.places

    def _settle_amounts(self, found: dict[str, list[tuple[int, int]]]) -> set[str]:
        """A column of signed supplies, or of signed demands, needs no other: say which."""
        for role, other in ("supply", "demand"), ("demand", "supply"):
            if role in found and (other not in found or found[other][0][0] > found[role][0][0]):
                values = self._values(found[role][0][1])
                if (
                    min(values, default=0) < 0 < max(values)
                    or not any(values)
                    and other not in found
                ):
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
                remedy = f"{option('reverse_cost')}, or {option('reverse_cost', '')} to do without"
                raise self._error(f"{quote(back)} may not go with {quote(cost)}; give {remedy}")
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
        if rivals and role not in ("x", "y"):
            rival = self.header.cells[rivals[0][1]]
            if rivals[0][0] == rank and self._cells(place) != self._cells(rivals[0][1]):
                both = f"{quote(heading)} and {quote(rival)} both mean '{role}'"
                raise self._error(f"{both}; rename one, or choose with {option(role)}")
            guess = f"{quote(heading)} was read as '{role}', and {quote(rival)} was not"
            self._warn(f"{guess}; to change that, give {option(role, rival)}")
        elif plain(heading) == "weight" and bracketed(heading) and role not in self.chosen:
            self._warn(f"{quote(heading)} was read as the cost; if it is not, give {option(role)}")
        self.places[role] = place

    def _check_lower(self) -> None:
        """`min` may be minutes and `lb` pounds, unless `max` or `ub` stands beside them."""
        heading = self.header.cells[self.places["lower"]]
        partner, other = {"min": ("max", "minutes"), "lb": ("ub", "pounds")}.get(
            plain(heading), ("", "")
        )
        upper = self.header.cells[self.places["capacity"]] if "capacity" in self.places else ""
        values = self._values(self.places["lower"])
        if not partner or plain(upper) == partner or not any(values):
            return
        unused = [cell for place, cell in enumerate(self.header.cells) if self._is_unused(place)]
        everywhere = len(values) == len(self.rows) and min(values) > 0
        if other == "pounds":
            if everywhere:
                del self.places["lower"]
                return
        elif everywhere and any(map(is_travel, unused)):
            doubt = f"{quote(heading)} may be {other} or a lower bound on the flow"
            remedy = f"{option('lower', '')} if it is {other}, or {option('lower', heading)}"
            raise self._error(f"{doubt}; give {remedy}")
        guess = f"{quote(heading)} was read as a lower bound on the flow"
        remedy = f"{option('lower', '')} if it means {other}, or {option('lower', heading)} if not"
        self._warn(f"{guess}; give {remedy}")

    def _check_unused(self, settled: set[str]) -> None:
        """A misspelt "capacity" would otherwise lift every limit."""
        unused = [place for place in range(len(self.header.cells)) if self._is_unused(place)]
        for name, role in self.kind.roles.items():
            if name in self.places or name in settled:
                continue
            for place in unused:
                heading = self.header.cells[place]
                if resembles(heading, role) and any(self._values(place)):
                    doubt = f"no column is headed '{name}', but {quote(heading)} looks like it"
                    remedy = (
                        f"{option(name, heading)} to use it, or {option(name, '')} to do without"
                    )
                    raise self._error(f"{doubt}; give {remedy}")
        if unused:
            listed = ", ".join(quote(self.header.cells[place]) for place in unused)
            usual = [role for role in self.kind.roles if role not in DIRECTIONS + REVERSES]
            known = f"known: {', '.join(usual)}; name others with {option('ROLE')}"
            unlimited = self.kind is ARCS and "capacity" not in {*self.places, *settled}
            effect = "; none is the capacity, so no arc has a limit" * unlimited
            warn(self.file, None, f"columns not used: {listed} ({known}){effect}")

    def _is_unused(self, place: int) -> bool:
        return bool(self.header.cells[place]) and place not in self.places.values()

    def _cells(self, place: int) -> list[str]:
        return [cells[place] if place < len(cells) else "" for _, cells in self.rows]

    def _values(self, place: int) -> list[int | float]:
        """The column's numbers, right in sign if not in size: the decimal mark is not yet known."""
        bare = (split_unit(cell)[0] for cell in self._cells(place) if cell)
        return [try_number(c, ".") or try_number(c, ",") or 0 for c in bare if is_number(c)]

    def _error(self, cause: str) -> FormatError:
        return FormatError(self.file, self.header.line, f"{cause} (columns= in Python)")

    def _warn(self, cause: str) -> None:
        warn(self.file, self.header.line, f"{cause} (columns= in Python)")
