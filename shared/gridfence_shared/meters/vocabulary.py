"""What headings and labels mean, in English, Dutch, German and French."""

import re
import unicodedata
from dataclasses import dataclass
from enum import StrEnum
from functools import lru_cache
from typing import Literal


class Role(StrEnum):
    IMPORT = "import"
    EXPORT = "export"
    NET = "net"
    SOLAR = "solar"
    DEMAND = "demand"
    CONTROLLED = "controlled load"
    OTHER = "other"


@dataclass(frozen=True)
class Unit:
    """`scale` converts to kW, kWh, kvar or kvarh, or to a price per kWh."""

    symbol: str
    quantity: Literal["active", "reactive", "other"]
    scale: float = 1.0
    energy: bool = False


def _any_of(*phrases: str) -> re.Pattern[str]:
    return re.compile(rf"\b(?:{'|'.join(phrases)})\b")


TIME = _any_of(r"\w*(?:time|date|datum|tijd|zeit)\w*", "ts|epoch|unix|utc|day|dag|tag|jour|heure|start|end")
END = _any_of(
    "end|ends|ending|ended|to|until|till|tot|eind\\w*|bis|ende|fin|he", "settlement ?date|end ?time"
)
START = _any_of(r"start\w*|begin\w*|from|van|von|debut")
BOOKKEEPING = _any_of("created|updated|modified|loaded|exported|received|billing|bill")
PERIOD = _any_of("period|interval|hour|he|hh|slot|stunde|uur")
ZONE = _any_of("time ?zone|tz|utc offset")
ZONE_REMARK = _any_of("time ?zone|tz|(?:times?|timestamps?|dates) (?:are |is )?(?:shown |given )?in")
UNIT = _any_of(r"units?|uom|eenheid|einheit|unite")
STATUS = _any_of(r"\w*status|\w*quality\w*|flags?|notes?|comments?|remarks?|events?|estimated|read type")
ESTIMATED = _any_of(
    r"estimat\w*|substitut\w*|interpolat\w*|geschat|geschatzt|estime\w*|ersatzwert|^[efs]\d*$"
)
NOTHING_USED = _any_of("no (?:consumption|usage)|geen verbruik|kein verbrauch|(?:pas de|aucune) consommation")
CHANNEL = _any_of(
    r"channel|register|suffix|entity|sensor|statistic|direction|flow|stream|category|series|obis|variable",
    "kanaal|kanal|richting|registre",
)
COUNTER = _any_of(
    r"^(?:id|no|nr|row|row \w+|index|unnamed \d+|duration\b.*|.*length)$",
    "^(?:start )?(?:year|quarter|month|weekday|day)$",
)
REGISTER = _any_of(
    r"cumul\w*|accumulated|lifetime|today|counter|odometer|index|\w*stand|[12] 8 \d",
    "(?:meter|register) read\\w*|register",
)
REGISTER_VALUE = _any_of(r"read\w*|value|total")
TOTAL = _any_of("total|totaal|sum|gesamt|summe")

# In order of preference, since a connection point may have several meters and a customer several points.
METER_NAMES = (
    _any_of("nmi|ean|mpan|mprn|icp|cups|prm|pdl|esiid|metering point"),
    _any_of(
        "^(?:site|home|house|household|customer|premises?|consumer|load)(?: ?(?:id|name|number|no|key))?$"
    ),
    _any_of("^(?:meter|serial|meter serial|account|device|zahler|compteur)(?: ?(?:id|name|number|no))?$"),
)

_ROLES = (
    (Role.OTHER, _any_of(r"batter\w*|(?:dis)?charg\w*|stored|self|eigen\w*|gas|water|ev|max\w*|min|minimum")),
    (
        Role.EXPORT,
        _any_of(
            r"export\w*|feed ?in|fed|(?:to|into) (?:the )?grid|grid (?:out|feed)|returned|received|sold",
            r"reverse|inject\w*|terug\w*|\w*einspeis\w*|net (?:generation|solar)",
            r"immess\w*|vertid\w*|(?:^|(?<=\d ))b\d|2 [789] \d",
        ),
    ),
    (Role.CONTROLLED, _any_of(r"controlled\w*|^cl ?\d?$")),
    (
        Role.IMPORT,
        _any_of(
            r"import\w*|from (?:the )?grid|grid (?:in|consum\w*|usage|use)|delivered|purchased?|bought",
            r"forward|offtake|afname|levering|\w*bezug",
            r"prel(?:ev|iev)\w*|soutir\w*|(?:^|(?<=\d ))e\d|1 [789] \d",
        ),
    ),
    (Role.NET, _any_of("net|netto|grid|mains|^[pq] k(?:w|var)$")),
    (Role.SOLAR, _any_of(r"produ[ck]\w*|generat\w*|pv|solar|yield|gg|opwek\w*|\w*erzeugung|ertrag")),
    (
        Role.DEMAND,
        _any_of(
            r"consum\w*|consomm\w*|\w*usage|used?|demand|load|general|gc|\w*verbr(?:uik|auch)",
            "^(?:home|house) k?wh?$",
        ),
    ),
)
_EXPORT_POSITIVE = _any_of("^[pq] k(?:w|var)$")
_PART = _any_of(
    r"[tlebqk]\d|(?:tariff?|tarief|rate|phase|register) ?[\dabc]|[12] [789] [1-9]",
    "(?:off ?)?peak|shoulder|day|night|high|low|normal|dag|nacht|dal|piek|normaal|tag|jour|nuit|ht|nt|hp|hc",
)

_PRICE = re.compile(r"[$€£¢]|\b(?:price\w*|cost\w*|prijs|\w*preis|prix|rrp|buy|sell|aud|eur|usd|gbp|nzd)\b")
_PER_ENERGY = re.compile(r"(?:/|\bper )\s*[km]wh\b")
_CENTS = re.compile(r"¢|\b(?:cents?|pence|ct)\b|\b[cp]\s*(?:/|per )\s*kwh")
_DENOMINATOR = re.compile(r"(?:/|\bper )\s*(?:installed )?kwp?\b|\b[\d.]+ ?kwp?\b(?= ?(?:system|pv|solar))")
_ELECTRICAL = re.compile(r"(?:(?<![a-z0-9])([km]?)|(?<=[a-z]{3})(k))(w|var) ?(h?)(?![a-z0-9])(?! ?/ ?m)")
_OTHER_UNIT = re.compile(
    r"%|°|/ ?m|\b(?:k?v|volts?|voltage|amps?|current|hz|frequency|pu|pf|factor|k?vah?|m3|temp\w*|co2|kg)\b"
)
_BARE_UNIT = re.compile(
    r"[km]?(?:w|var|va) ?h?(?:/kwp?)?|(?:kilo|mega)?watts?(?:.?hours?)?"
    r"|\S{1,5} ?/ ?[km]wh|k?v|a|hz|pu|m3|%|°c"
)
_SPELT = (
    (r"\b([km]) (?=(?:w|var) ?h?\b)", r"\1"),
    (r"kilo ?(?=watt|var)", "k"),
    (r"mega ?(?=watt|var)", "m"),
    (r"watts?[ -]?(?:hours?|uur|stunden?|heures?)", "wh"),
    (r"watts?\b", "w"),
)
_SCALES = {"": 1e-3, "k": 1.0, "m": 1e3}
_PREFIXES = {"": "", "k": "k", "m": "M"}


@lru_cache(maxsize=4096)
def words(name: str) -> str:
    """`name` in lower case with single spaces, whatever its accents, case and punctuation."""
    return " ".join(re.findall(r"[^\W_]+", _plain(name)))


def says(pattern: re.Pattern[str], name: str) -> bool:
    return pattern.search(words(name)) is not None


def role_of(name: str) -> Role | None:
    return next((role for role, pattern in _ROLES if says(pattern, name)), None)


def is_export_positive(name: str) -> bool:
    """Whether this is one of Gridfence's own names, which count export as positive."""
    return says(_EXPORT_POSITIVE, name)


def is_part(name: str) -> bool:
    """Whether this names one tariff or phase."""
    return says(_PART, name)


def stem(name: str) -> str:
    """What the tariffs and phases of one flow have in common."""
    text = TOTAL.sub("", _PART.sub("", words(name))).replace(" 8 0", " ")
    if role_of(name) in (Role.IMPORT, Role.EXPORT):
        text = re.sub(r"^\d\b|\b\d(?= ?[km]?wh?$|$)", "", text.strip())
    return " ".join(text.split())


@lru_cache(maxsize=4096)
def unit_of(name: str) -> Unit | None:
    """The unit that a heading or a cell states, if it states one."""
    text = _plain(name)
    for pattern, short in _SPELT:
        text = re.sub(pattern, short, text)
    if _PRICE.search(text) or _PER_ENERGY.search(text):
        per_mwh = re.search(r"\b(?:mwh|rrp)\b", text)
        return Unit("price", "other", (1e-3 if per_mwh else 1.0) * (0.01 if _CENTS.search(text) else 1.0))
    if found := _ELECTRICAL.findall(_DENOMINATOR.sub(" ", text)):
        prefix, glued, base, hours = found[-1]
        prefix = prefix or glued
        symbol = f"{_PREFIXES[prefix]}{'W' if base == 'w' else base}{hours}"
        return Unit(symbol, "active" if base == "w" else "reactive", _SCALES[prefix], bool(hours))
    other = _OTHER_UNIT.search(text) or _DENOMINATOR.search(text)
    return Unit(other[0], "other") if other else None


def is_unit(text: str) -> bool:
    """Whether `text` is a unit and nothing else."""
    return _BARE_UNIT.fullmatch(_plain(text).strip("[]() ")) is not None


def _plain(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})|_", " ", name)
    letters = unicodedata.normalize("NFKD", spaced)
    return "".join(letter for letter in letters if not unicodedata.combining(letter)).lower()
