"""What the headings of the two tables may mean."""

import difflib
import functools
import re
from typing import NamedTuple

from .._cells import plain, words
from .._notation import CURRENCY, MEASURE


class Role(NamedTuple):
    """The headings of one column, from the surest to the least sure.

    Attributes:
        clear: Whole headings that can mean nothing else.
        built: A pattern, without spaces, for headings built round such a word.
        vague: Whole headings that usually mean this.
        other: A pattern for other words that do, taken where there is nothing better.
        hints: Words that make an unknown heading look like this one.
    """

    clear: tuple[str, ...]
    built: str
    vague: tuple[str, ...] = ()
    other: str = ""
    hints: tuple[str, ...] = ()


_PLACE = "(node|vertex|id|name|code|city|town|location|site|facility|place|station)"
_OF = "(arc|edge|link|lane|route|flow|daily|weekly|monthly|yearly|annual)"
_QUANTITY = "(flow|qty|quantity|amount|volume|units|load|shipment|bound|limit)"
_UNIT = f"(per.+|(in)?({CURRENCY}|{MEASURE})){{0,2}}"
_CAPACITY = "(capacity|capacities|cap|kapazitat|kapazitaet|capacite|capacidade?|capacita)"
_MAX, _MIN = "(max|maximum|upper)", "(min|minimum|lower)"
_BACK = "(reverse|rev|backward)"

ARC_ROLES = {
    "from": Role(
        ("tail", "origin", "from node"),
        f"{_PLACE}?(from|tail|source|src|origin|orig|start){_PLACE}{{0,2}}",
        ("source", "start"),
        "shipfrom|supplier|u|node1|von|de|desde|origen|origine|origem",
    ),
    "to": Role(
        ("head", "destination", "to node"),
        f"{_PLACE}?(to|head|target|dst|destination|dest|end){_PLACE}{{0,2}}",
        ("target", "end"),
        "shipto|sink|customer|v|node2|nach|vers|hasta|destino",
    ),
    "cost": Role(
        ("unit cost",),
        f"({_OF}|unit|shipping|transport|transportation|freight|variable){{0,2}}costs?{_UNIT}",
        ("weight",),
        f"(unit|freight|shipping)?(price|rate|tariff|freight|kosten|preis|cout|cost[eo]){_UNIT}",
    ),
    "capacity": Role(
        ("cap", "upper", "upper bound"),
        f"({_OF}|{_MAX}){{0,2}}{_CAPACITY}(limit|{_MAX})?{_UNIT}|{_MAX}{_QUANTITY}{_UNIT}"
        f"|{_QUANTITY}({_MAX}|limit)",
        ("max",),
        f"ub|maximum|limit|{_MAX}({MEASURE})",
        ("capacity", "cap", "capac", "upper", "max", "maximum", "limit", "bound", "throughput")
        + ("bandwidth", "ceiling", "high", "most", "cpty", "quota", "tonnage", "seats")
        + ("kapacit", "kapazit", "capacit", "obergrenze", "limite", "limits"),
    ),
    "lower": Role(
        ("lower bound", "low"),
        f"{_MIN}({_QUANTITY}|{_CAPACITY}){_UNIT}|({_QUANTITY}|{_CAPACITY}){_MIN}|minimum",
        ("min",),
        "lb",
        ("lower", "minimum", "least", "floor", "committed"),
    ),
    "directed": Role((), "(is)?(directed|oneway)"),
    "two_way": Role((), "(is)?(undirected|twoway|bidirectional|bidirected|bothways)"),
    "reverse_cost": Role((), f"{_BACK}cost|cost{_BACK}|rcost"),
    "reverse_capacity": Role((), f"{_BACK}{_CAPACITY}|{_CAPACITY}{_BACK}"),
}
DIRECTIONS, REVERSES = ("directed", "two_way"), ("reverse_cost", "reverse_capacity")
NODE_ROLES = {
    "node": Role(
        ("node name", "node id"), f"{_PLACE}{{1,2}}", ("name", "id"), "nodes|label|knoten"
    ),
    "supply": Role(
        (),
        f"(net|node|total)?(supply|supplies)((or|and)?demand)?(qty|quantity|amount)?{_UNIT}",
        (),
        f"b|(net)?(balance|production|stock|available|angebot|offre|oferta){_UNIT}",
        ("supply", "capacity", "production", "inventory", "stock", "output"),
    ),
    "demand": Role(
        (),
        f"(net|node|total)?demands?(qty|quantity|amount)?{_UNIT}",
        (),
        f"(needs?|required|requirement|consumption|bedarf|nachfrage|demande|demanda){_UNIT}",
        ("demand", "need", "required", "consumption", "orders"),
    ),
    "x": Role(("lon", "longitude"), "x(coord|coordinate|pos)|lng|long|easting"),
    "y": Role(("lat", "latitude"), "y(coord|coordinate|pos)|northing"),
}
# A heading with one of these is about the road or the journey, and bounds no flow.
_TRAVEL = re.compile(
    r"speed|time|duration|distance|length|height|width|temp|minutes"
    r"|\b(km|kmh|kph|mph|miles?|mi|mins|hours|hrs|days|secs?|seconds|cost|price)\b"
)
# Whether a cell of these words makes its row two-way, under any heading.
_WAYS = {"directed|oneway": False, "undirected|mutual|twoway|both(ways)?|bidirectional": True}
_TRUTH = {"t(rue)?|y(es)?|1|wahr|vrai": True, "f(alse)?|no?|0|falsch|faux": False}
# The units that headings state, each with its other spellings.
_COUNTED = "g kt mt kw mw gw kwh mwh gwh m3 teu case pallet truck container box bag mbps gbps"
_COUNTED += " twh mj gj tj pj mmbtu therm mcf mmcf ft3 cwt oz ml hl kbps kbit mbit gbit mb gb tb"
_UNITS = {
    "measure": {name: name for name in _COUNTED.split()}
    | {"t": "tons?|tonne[sn]?", "kg": "kilo(gram)?s?", "lb": "pounds?", "l": "lit(re|er)s?"}
    | {"unit": "pcs|pieces?|items?", "gal": "gallons?", "bbl": "barrels?", "short ton": "short"},
    "period": {"second": "sec|/s", "minute": "/min", "hour": "h|hr|hourly", "day": "d|daily"}
    | {"week": "wk|weekly", "month": "monthly", "year": "yr|yearly|annual|annum|/a"},
    "size": {"hundred": "100s?", "thousand": "k|1?000s?|103", "million": "mio|mln|106"},
}
_MONEY = {"usd": "$", "us$": "$", "eur": "€", "gbp": "£"}
# A heading of this rank or more may well mean something else.
VAGUE = 4
_LONGEST_HEADING = 100
_MISSPELT = 0.8  # difflib's ratio for one wrong letter in five


def bracketed(cell: str) -> str:
    """The unit in brackets after a heading, if any."""
    found = re.search(r"[(\[（]([^()\[\]）]*)", cell)
    return " ".join(words(found[1])) if found else ""


def units_of(heading: str, is_cost: bool) -> dict[str, str]:
    """The money, the measure and the period that a heading states. A cost's is per its measure."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|_", " ", heading).casefold().replace("³", "3")
    text = re.sub(r"(\bper\b|/) *", "/", re.sub(r"\^|(?<=short) tons?", "", text))
    token = rf"(?:{CURRENCY})(?![a-z])|/(?:s|min|a)\b|[0-9]+s?|\w+"
    found = {}
    for word in [*re.finditer(token, text)][plain(heading) == "lb" :]:
        for kind, units in _UNITS.items():
            # Before its "per", a cost's size is that of the money.
            is_per = kind == "size" and "/" in text[: word.end()]
            for name, spellings in (
                units.items() if not is_cost or is_per or kind == "measure" else ()
            ):
                if re.fullmatch(f"{name}s?|{spellings}", word[0]):
                    found[kind] = name
        if is_cost and re.fullmatch(CURRENCY, word[0]):
            found["money"] = _MONEY.get(word[0], word[0])
    if is_cost and found.get("measure") == "unit":  # which says nothing of the amounts
        del found["measure"]
    # Nothing that a heading leaves out is in doubt, except that it may be in thousands.
    return {"size": "one"} | found if "measure" in found else found


def _is_travel(cell: str) -> bool:
    return bool(_TRAVEL.search(" ".join(words(cell))))


@functools.lru_cache(maxsize=64)
def is_two_way(role: str | None, cell: str) -> bool | None:
    """What a cell says of its row under one of `DIRECTIONS`, or under no known heading."""
    text = re.sub(r"(?<=.)[-_ ]|\.0$", "", cell.casefold())
    truths = {word: true == (role == "two_way") for word, true in _TRUTH.items() if role}
    return next((both for word, both in (truths | _WAYS).items() if re.fullmatch(word, text)), None)


def meaning(cell: str, roles: dict[str, Role]) -> tuple[str, int] | None:
    """The role that a heading names and its rank there: the lower, the surer."""
    heading = plain(cell)
    if not heading or len(heading) > _LONGEST_HEADING:
        return None
    # A heading may say which sign is which, as "Demand (+) / Supply (-)" does.
    positive = re.search(r"(supply|demand) *[(\[]\+", text := cell.casefold())
    if "supply" in roles and positive and "supply" in text and "demand" in text:
        return positive[1], 0
    # As in "max (km/h)", but not in "max (tons per km)".
    unit = re.sub("^min$", "mins", bracketed(cell).partition(" ")[0])
    if heading in ("min", "max", "limit", "maximum", "minimum") and _is_travel(unit):
        return None
    joined = heading.replace(" ", "")
    for name, role in roles.items():
        if heading == name or heading in role.clear or heading in role.vague:
            # "source" is surer than "source city", but "weight" is less sure than "cost per ton".
            vague = 2 if name in ("from", "to", "node") else VAGUE
            return name, 0 if heading == name else 1 if heading in role.clear else vague
        for rank, pattern in (3, role.built), (5, role.other):
            if re.fullmatch(pattern, joined):
                return name, rank
    return None


def resembles(cell: str, role: Role) -> bool:
    """Whether an unknown heading has one of the role's words, perhaps misspelt."""
    found = words(cell[:_LONGEST_HEADING])
    if "capacity" in role.hints and "capacity" in found:
        return True
    if _is_travel(cell) or bracketed(cell) == "min":
        return False
    if "min" in role.vague and found[:1] == ["min"] and len(found) > 1:
        return True
    # As in "trucks" or "rating (MW)", but not in "fuel (l)".
    amount = re.fullmatch(r"rating|size|volume|\w+s", plain(cell))
    unit = amount and units_of(amount[0] if amount[0].endswith("s") else cell, False).get("measure")
    if "cap" in role.hints and (unit or found == ["volume"]):
        return True
    long_hints = [hint for hint in role.hints if len(hint) > 5]
    return any(
        word in role.hints
        or any(hint in word for hint in long_hints)
        or difflib.get_close_matches(word, long_hints, 1, _MISSPELT)
        for word in found
    )
