"""Reads a site's circuits. A wrong file could blow a fuse, so nothing in it is guessed at."""

import codecs
import difflib
import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from valleyfill.errors import InputError
from valleyfill.inputs.meter import Meter, parse_meter, without_secrets
from valleyfill.inputs.series.reader import SeriesFile, read_series
from valleyfill.inputs.settings import TimeOptions
from valleyfill.inputs.wording import count, printable, quote, quote_all
from valleyfill_core.grid import Grid
from valleyfill_core.request import MAX_ID_BYTES
from valleyfill_core.transformer.network import Circuit, Network
from valleyfill_core.wiring import Place, phases_of
from valleyfill_server.machine.metering.meters import ROOT

MAX_BYTES = 4_000_000
MAX_RATING = 1_000_000
MAX_LOAD_KW = 1e12
USUAL_VOLTAGE_V = 230.0


@dataclass(frozen=True, eq=False)
class NetworkFile:
    name: str
    text: str
    """Without the meters' secrets, as it is stored."""
    network: Network
    """As yet without loads."""
    bases: Mapping[str, Path]
    """By circuit."""
    meters: Mapping[str, Meter]
    """By circuit, with `ROOT` for the root."""
    warnings: tuple[str, ...] = ()

    @property
    def understood(self) -> str:
        circuits, rules = len(self.network.circuits), len(self.network.wiring)
        return (
            f"{self.name}: {count(circuits, 'circuit')} from {quote(self.network.root)} down, "
            f"at {self.network.voltage_v:g} V; {count(rules, 'wiring rule')}"
        )

    def read_base(self, circuit: str, times: TimeOptions) -> SeriesFile:
        file = read_series(self.bases[circuit], "load", times, by_phase=True)
        if any((abs(line.values) > MAX_LOAD_KW).any() for line in file.lines):
            raise InputError(f"{file.name} has a value beyond {MAX_LOAD_KW:g}")
        return file

    @contextmanager
    def about_base(self, circuit: str) -> Iterator[None]:
        """Puts its key before any error in a base file."""
        try:
            yield
        except InputError as error:
            raise InputError(
                f"{self.name}: {_path('circuits', circuit, 'base')}: {error}"
            ) from None

    def on(self, grid: Grid, times: TimeOptions) -> tuple[Network, list[str]]:
        """With the loads of its base files, which must cover the grid; and the warnings."""
        loads, warnings = {}, list(self.warnings)
        for circuit in self.bases:
            with self.about_base(circuit):
                file = self.read_base(circuit, times)
                warnings += file.on(grid)[1]
            loads[circuit] = file.lines
        return replace(self.network, loads=loads), list(dict.fromkeys(warnings))


def read_network(path: Path) -> NetworkFile:
    try:
        text = _text(path)
    except ValueError as error:
        raise InputError(f"{printable(str(path))}: {error}") from None
    return parse_network(text, path)


def parse_network(text: str, path: Path) -> NetworkFile:
    name = printable(str(path))
    try:
        top = _table(_parsed(text), (), ("voltage_v", "circuits", "wiring"))
        tables = _table(top.get("circuits", {}), ("circuits",))
        circuits = {circuit: _circuit(circuit, table) for circuit, table in tables.items()}
        _check_tree(circuits)
        meters = {
            circuit if "parent" in table else ROOT: meter
            for circuit, table in tables.items()
            if (meter := _meter(circuit, table))
        }
        rules = _table(top.get("wiring", {}), ("wiring",))
        wiring = {key: _rule(key, rule, circuits) for key, rule in rules.items()}
        voltage_v = _positive(top, (), "voltage_v")
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None
    bases = {
        circuit: path.parent / table["base"].replace("\\", "/")  # As Windows has it.
        for circuit, table in tables.items()
        if "base" in table
    }
    warnings = []
    if voltage_v is None and any(circuit.amps for circuit in circuits.values()):
        warnings.append(f"{name} gives no voltage_v, so {USUAL_VOLTAGE_V:g} V is assumed")
    network = Network(circuits, voltage_v or USUAL_VOLTAGE_V, wiring)
    return NetworkFile(name, without_secrets(text), network, bases, meters, tuple(warnings))


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"it can't be read: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise ValueError(f"it is larger than {MAX_BYTES:,} bytes")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" in data[:2]:
        raise ValueError("line 1: it seems to be in UTF-16; save it as UTF-8")
    if data.startswith(codecs.BOM_UTF8):
        raise ValueError("line 1: it begins with a byte order mark; save it as UTF-8 without BOM")
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8; save the file as that") from None


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except ValueError as error:
        last = text.rstrip().count("\n") + 1
        cause = printable(str(error)).replace("end of document", f"the end, line {last}")
        raise ValueError(f"it is not valid TOML: {cause}") from None
    except RecursionError:
        raise ValueError("its brackets are nested too deeply") from None


def _circuit(name: str, value: object) -> Circuit:
    at = "circuits", name
    _check_name(at, name)
    table = _table(
        value, at, ("parent", "amps", "kw", "delta_primary", "base", "meter", "meter_unit")
    )
    parent, base = _string(table, at, "parent"), _string(table, at, "base")
    amps, is_delta = _positive(table, at, "amps"), table.get("delta_primary", False)
    if not isinstance(is_delta, bool):
        raise _wrong((*at, "delta_primary"), "true or false", is_delta)
    if is_delta and amps is None:
        raise ValueError(f"{_path(*at, 'delta_primary')} bounds a current, so it needs amps too")
    if base and parent is None:
        raise ValueError(
            f"{_path(*at, 'base')}: a circuit without a parent is the root, whose load is --base; "
            "give it a parent, or move its file there"
        )
    return Circuit(parent, amps, _positive(table, at, "kw"), is_delta)


def _meter(name: str, table: Mapping[str, Any]) -> Meter | None:
    at = "circuits", name
    if not isinstance(url := table.get("meter"), str | None):
        raise _wrong((*at, "meter"), "a URL in quotation marks", url)
    unit = _string(table, at, "meter_unit")
    return parse_meter(url, unit, _path(*at, "meter"), _path(*at, "meter_unit"))


def _check_tree(circuits: Mapping[str, Circuit]) -> None:
    if not circuits:
        raise ValueError("it has no circuits; begin with one such as [circuits.main]")
    for name, circuit in circuits.items():
        _check_known(("circuits", name, "parent"), circuit.parent, circuits)
    roots = [name for name, circuit in circuits.items() if circuit.parent is None]
    if len(roots) > 1:
        raise ValueError(
            f"only one circuit, the root, may lack a parent, but {quote_all(roots)} do"
        )
    rooted = set(roots)
    for name in circuits:
        chain: dict[str, None] = {}
        while name not in rooted:
            if name in chain:
                circle = [*chain][[*chain].index(name) :]
                raise ValueError(
                    f"{_path('circuits', name, 'parent')} leads in a circle through "
                    f"{quote_all(circle)}{'' if roots else ', and no circuit is the root'}"
                )
            chain[name] = None
            name = str(circuits[name].parent)
        rooted.update(chain)


def _rule(key: str, value: object, circuits: Collection[str]) -> Place:
    at = "wiring", key
    if key != "*":
        _check_name(at, key.removesuffix("*"))
    if "*" in key[:-1]:
        raise ValueError(f'{_path(*at)}: a star may stand only at the end, as in "garage-*"')
    table = _table(value, at, ("circuit", "phases"))
    if not table:
        raise ValueError(f"{_path(*at)} gives neither a circuit nor phases")
    circuit, phases = _string(table, at, "circuit"), _string(table, at, "phases")
    _check_known((*at, "circuit"), circuit, circuits)
    try:
        return Place(circuit or "", phases_of(phases or ""))
    except ValueError as error:
        raise ValueError(f"{_path(*at, 'phases')}: {error}") from None


def _table(value: object, at: tuple[str, ...], keys: Collection[str] = ()) -> dict[str, Any]:
    """With only these keys, if any are named."""
    if not isinstance(value, dict):
        raise _wrong(at, "a table" + (f" of {', '.join(keys)}" if keys else ""), value)
    for key in value:
        if keys and key not in keys:
            hint = _near(key, keys) or f"; the keys here are {', '.join(keys)}"
            raise ValueError(f"unknown key {_path(*at, key)}{hint}")
    return value


def _positive(table: Mapping[str, Any], at: tuple[str, ...], key: str) -> float | None:
    if (value := table.get(key)) is None:
        return None
    if type(value) not in (int, float) or not 0 < value <= MAX_RATING:
        raise _wrong((*at, key), f"a positive number, at most {MAX_RATING:,}", value)
    return float(value)


def _string(table: Mapping[str, Any], at: tuple[str, ...], key: str) -> str | None:
    value = table.get(key)
    if value is None or (isinstance(value, str) and value.strip() and "\0" not in value):
        return value
    raise _wrong((*at, key), "some text in quotation marks", value)


def _check_name(at: tuple[str, ...], name: str) -> None:
    if not name.strip() or len(name.encode()) > MAX_ID_BYTES:
        raise ValueError(f"{_path(*at)}: a name must be 1 to {MAX_ID_BYTES} bytes long")
    if name != name.strip():  # No cell of a fleet file could match it.
        raise ValueError(f"{_path(*at)}: a name may not begin or end with a space")


def _check_known(at: tuple[str, ...], name: str | None, circuits: Collection[str]) -> None:
    if name is not None and name not in circuits:
        hint = _near(name, circuits) or f"; the circuits are {quote_all(circuits)}"
        raise ValueError(f"{_path(*at)}: there is no circuit {quote(name)}{hint}")


def _near(word: str, known: Collection[str]) -> str:
    folded = {each.casefold(): each for each in known}
    near = difflib.get_close_matches(word[:MAX_ID_BYTES].casefold(), folded, 1)
    return f"; did you mean {quote(folded[near[0]])}?" if near else ""


def _wrong(at: tuple[str, ...], wanted: str, value: object) -> ValueError:
    if isinstance(value, str):
        shown = "a URL" if "://" in value else f"the text {quote(value)}"
    elif isinstance(value, list | dict):
        shown = "a list" if isinstance(value, list) else "a table"
    else:
        shown = "that" if isinstance(value, int) and abs(value) > 1e30 else str(value).lower()
    return ValueError(f"{_path(*at)} must be {wanted}, not {shown}")


def _path(*keys: str) -> str:
    """A key as TOML spells it."""
    bare = (len(key) < 80 and key.replace("-", "").replace("_", "").isalnum() for key in keys)
    return ".".join(key if plain else quote(key) for key, plain in zip(keys, bare, strict=True))
