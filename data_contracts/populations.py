"""Let the names of one population meet: BE, BEL and Belgium."""

import re
from collections.abc import Mapping

# HMD's code first, then ISO and Eurostat codes and names.
_NAMES = """
AUS|AUS2|AU|Australia; AUT|AT|Austria; BEL|BE|Belgium; BGR|BG|Bulgaria; BLR|BY|Belarus; CAN|CA|Canada;
CHE|CH|Switzerland; CHL|CL|Chile; CZE|CZ|Czechia|Czech Republic;
DEUTNP|DEU|DE|Germany|Germany, Total Population; DEUTE|East Germany|Germany, East;
DEUTW|West Germany|Germany, West; DNK|DK|Denmark; ESP|ES|Spain; EST|EE|Estonia; FIN|FI|Finland;
FRATNP|FRA|FR|France|France, Total Population; FRACNP|France, Civilian Population;
GBR_NP|GBR|GB|UK|United Kingdom; GBRTENW|England and Wales|England and Wales, Total Population;
GBRCENW|England and Wales, Civilian Population; GBR_SCO|Scotland; GBR_NIR|Northern Ireland;
GRC|GR|EL|Greece; HKG|HK|Hong Kong; HRV|HR|Croatia; HUN|HU|Hungary; IRL|IE|Ireland; ISL|IS|Iceland;
ISR|IL|Israel; ITA|IT|Italy; JPN|JP|Japan; KOR|KR|Republic of Korea|South Korea; LTU|LT|Lithuania;
LUX|LU|Luxembourg; LVA|LV|Latvia; NLD|NL|Netherlands; NOR|NO|Norway; NZL_NP|NZL|NZ|New Zealand;
NZL_MA|New Zealand -- Maori; NZL_NM|New Zealand -- Non-Maori; POL|PL|Poland; PRT|PT|Portugal; RUS|RU|Russia;
SVK|SK|Slovakia; SVN|SI|Slovenia; SWE|SE|Sweden; TWN|TW|Taiwan; UKR|UA|Ukraine;
USA|US|United States|United States of America
"""
_AGGREGATE = re.compile(
    r"(EU|EA|EEA)\d*(_\d{4})?|EFTA|European (Union|Economic|Free).*|Euro area.*|Total", re.I
)


def _folded(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold().removeprefix("the "))


_CODES = {_folded(name): row.split("|")[0].strip() for row in _NAMES.split(";") for name in row.split("|")}


def hmd_code(name: str) -> str | None:
    return _CODES.get(_folded(name))


def population_key(name: str, aliases: Mapping[str, str] | None = None) -> str:
    """Equal for all names of one population. The study's aliases come first."""
    own = {alias.casefold(): meant for alias, meant in (aliases or {}).items()}
    name = own.get(name.casefold(), name)
    return hmd_code(name) or name.casefold()


def is_aggregate(name: str) -> bool:
    """A total of other populations, which would count them twice in a group."""
    return bool(_AGGREGATE.fullmatch(name))
