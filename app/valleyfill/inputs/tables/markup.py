"""Reads the XML of Green Button meters, and that of the ENTSO-E Transparency Platform."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from valleyfill.errors import InputError
from valleyfill.inputs.tables.sheet import Sheet, check_size
from valleyfill.inputs.wording import count, quote

_WH, _W = "72", "38"
_FLOWS = {"1": "import", "4": "net", "19": "export"}


def has_readings(text: str) -> bool:
    return bool(re.search(r"[<:](IntervalReading|TimeSeries)\b", text))


def xml_sheet(text: str, name: str) -> Sheet:
    if not has_readings(text):
        raise InputError(
            f"{name} is XML or a web page, without Green Button or ENTSO-E readings; "
            "export the table as CSV or .xlsx"
        )
    try:
        root = ElementTree.fromstring(text.lstrip())
    except DefusedXmlException:
        raise InputError(f"{name}: XML that defines entities is not read") from None
    except ParseError as error:
        raise InputError(f"{name}: the XML is broken: {error}") from None
    try:
        if root.find(".//{*}IntervalReading") is not None:
            return _green_button(root, name)
        return Sheet(name, enumerate(list(_market_rows(root, name))), "record", is_plain=True)
    except InputError:
        raise
    except (ValueError, ArithmeticError, OSError) as error:
        raise InputError(
            f"{name}: a reading in the XML lacks its time or value: {quote(str(error))}"
        ) from None


def _text(element: Element, *path: str) -> str:
    return element.findtext(".//" + "/".join("{*}" + tag for tag in path), "").strip()


def _links(entry: Element, *relations: str) -> list[str]:
    links = entry.findall("{*}link")
    return [link.get("href", "").rstrip("/") for link in links if link.get("rel") in relations]


def _green_button(root: Element, name: str) -> Sheet:
    blocks = list(_typed_blocks(root, name))
    units = {_text(kind, "uom") for _, kind, _ in blocks}
    if not units & {_WH, _W}:
        raise InputError(f"{name}: the Green Button file has no readings in Wh or W")
    unit = _WH if _WH in units else _W
    rows = [["meter", "flow", "interval", "start", "end", "kWh" if unit == _WH else "kW"]]
    kept = [(meter, kind, block) for meter, kind, block in blocks if _text(kind, "uom") == unit]
    for meter, kind, block in kept:
        flow = _text(kind, "flowDirection") or "1"
        exponent = int(_text(kind, "powerOfTenMultiplier") or 0) - 3
        for reading in block.iterfind(".//{*}IntervalReading"):
            start = datetime.fromtimestamp(float(_text(reading, "start")), UTC)
            length_s = int(_text(reading, "duration") or _text(kind, "intervalLength"))
            value = _text(reading, "value")
            rows.append([
                f"meter {meter}",
                _FLOWS.get(flow, f"flow {flow}"),
                f"{length_s // 60} min",
                start.isoformat(),
                (start + timedelta(seconds=length_s)).isoformat(),
                value and str(float(Decimal(value).scaleb(exponent))),
            ])  # fmt: skip
    notes = ["Green Button, with its multiplier applied"]
    if len(kept) < len(blocks):
        notes.append(f"left out {count(len(blocks) - len(kept), 'block')} in other units")
    fed_in = all(row[1] == "export" for row in rows[1:])
    warnings = (f"{name} holds only energy that was fed in, which was read as load",) * fed_in
    return Sheet(name, enumerate(rows), "record", "", warnings, tuple(notes), is_plain=True)


def _typed_blocks(root: Element, name: str) -> Iterator[tuple[int, Element, Element]]:
    """Each entry of readings, after its meter's number and its ReadingType.

    Links lead from a block to its MeterReading, and on to the type. Where they are missing, only
    the order of the entries can tell.
    """
    entries = root.findall(".//{*}entry") or [root]

    def having(tag: str) -> list[Element]:
        return [entry for entry in entries if entry.find(".//{*}" + tag) is not None]

    kinds, blocks = having("ReadingType"), having("IntervalReading")
    kind_at = {link: kind for kind in kinds for link in _links(kind, "self")}
    kind_of = {
        link: kind_at[related]
        for entry in having("MeterReading")
        for related in _links(entry, "related")
        if related in kind_at
        for link in _links(entry, "self", "related")
    }
    in_turn = kinds and entries.index(kinds[0]) <= entries.index(blocks[0]) < entries.index(
        kinds[-1]
    )
    meters: dict[str, int] = {}
    latest = kinds[0] if len(kinds) == 1 else None
    kind_set, block_set = set(kinds), set(blocks)
    for entry in entries:
        if in_turn and entry in kind_set:
            latest = entry
        if entry not in block_set:
            continue
        links = _links(entry, "self", "up")
        owners = [*links, *(link.partition("/IntervalBlock")[0] for link in links)]
        kind = next((kind_of[link] for link in owners if link in kind_of), latest)
        if kind is None:
            raise InputError(f"{name}: no ReadingType gives the unit of the Green Button readings")
        meter = "".join(re.findall(r"UsagePoint/([^/]+)", " ".join(links))[:1])
        yield meters.setdefault(meter, len(meters) + 1), kind, entry


def _market_rows(root: Element, name: str) -> Iterator[list[str]]:
    is_price = root.find(".//{*}price.amount") is not None
    tag, total = "price.amount" if is_price else "quantity", 0
    yield ["series", "resolution", "start", "end", "price" if is_price else "value", "unit"]
    for series in root.iterfind(".//{*}TimeSeries"):
        facts = {part.tag.rpartition("}")[2]: (part.text or "").strip() for part in series.iter()}
        unit = facts.get("quantity_Measure_Unit.name", "").replace("MAW", "MW")
        if is_price:
            unit = f"{facts.get('currency_Unit.name', '')}/{facts.get('price_Measure_Unit.name')}"
        telling = (text for key, text in facts.items() if re.search("Domain|psrType|Sequence", key))
        label = " ".join(dict.fromkeys(telling))
        for period in series.iterfind("{*}Period"):
            start, end = (datetime.fromisoformat(_text(period, side)) for side in ("start", "end"))
            resolution = _text(period, "resolution")
            if not (minutes := re.fullmatch(r"PT(\d+)M", resolution)):
                raise InputError(f"{name}: a resolution of {quote(resolution)} is not read")
            step = timedelta(minutes=int(minutes[1]))
            check_size(name, total := total + max(0, size := (end - start) // step))
            points = {int(_text(p, "position")): _text(p, tag) for p in period.iterfind("{*}Point")}
            value = ""
            for n in range(size):
                # Curves of type A03 leave out each point that equals the one before it.
                value = points.get(n + 1, value if facts.get("curveType") == "A03" else "")
                edges = [(start + k * step).isoformat() for k in (n, n + 1)]
                yield [label, resolution, *edges, value, unit]
