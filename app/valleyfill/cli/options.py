"""Flags that several commands share. Each group reaches its command as one checked value."""

import functools
import logging
import math
from collections.abc import Callable
from datetime import datetime, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from valleyfill.errors import InputError, RunError
from valleyfill.inputs import BaseOptions, FleetOptions, TimeOptions, parse_time, parse_zone
from valleyfill_protos.transport import TlsFiles, check_plain_text, split_address
from valleyfill_server.machine.forecast import GOALS
from valleyfill_server.machine.settings import METHODS, Settings

if TYPE_CHECKING:
    from valleyfill.case import Sources

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

DEFAULT_ADDRESS = "127.0.0.1:50051"
FILE = click.Path(path_type=Path)


class Number(click.FloatRange):
    """A range of numbers without NaN and infinity."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not math.isfinite(number := super().convert(value, param, ctx)):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


class _Address(click.types.StringParamType):
    name = "HOST:PORT"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        try:
            split_address(value)
        except ValueError as error:
            self.fail(str(error), param, ctx)
        return str(value)


ADDRESS = _Address()
POSITIVE = Number(0, min_open=True)


def option(flag: str, *names: str, **settings: Any) -> Callable[[Function], Function]:
    """A flag that can also be set in the environment."""
    name = flag.partition("/")[0].removeprefix("--")
    variable = "VALLEYFILL_" + name.replace("-", "_").upper()
    return click.option(flag, *names, envvar=variable, show_default=True, **settings)


def group(name: str, *options: Decorator) -> Callable[[Callable[..., Any]], Decorator]:
    """Make a decorator of a function: it takes the flags that it names, and gives one value."""

    def define(gather: Callable[..., Any]) -> Decorator:
        taken = gather.__code__.co_varnames[: gather.__code__.co_argcount]

        def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
            @functools.wraps(command)
            def gathered(**flags: Any) -> Any:
                value = gather(**{flag: flags.pop(flag) for flag in taken if flag in flags})
                return command(**flags, **{name: value})

            return stack(*options)(gathered)

        return decorate

    return define


def stack(*decorators: Decorator) -> Decorator:
    return lambda command: functools.reduce(lambda c, d: d(c), reversed(decorators), command)


def time_of(flag: str, text: str, times: TimeOptions) -> datetime:
    try:
        return parse_time(text, times)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None


def tls_for(address: str, folder: Path | None, insecure: bool) -> TlsFiles | None:
    try:
        check_plain_text(address, folder is not None, insecure)
        files = None if folder is None else TlsFiles.read(folder)
    except ValueError as error:
        raise InputError(str(error)) from None
    if folder:
        from valleyfill.certs import check_dates

        check_dates(folder)
    return files


@group(
    "throttling",
    option(
        "--min-power-kw", type=float, help="Throttles an EV: it draws this or more, or nothing."
    ),
    option("--power-step-kw", type=float, help="If throttled: each power is a multiple of this."),
    option(
        "--max-pauses",
        type=float,
        metavar="N",
        help="If throttled: how often it may stop and start again.",
    ),
    option("--first-kwh", type=float, help="If throttled: this much comes as soon as can be."),
    option("--finish-early", type=float, help="If throttled: the share of its stay to keep spare."),
)
def throttling(
    min_power_kw: float | None,
    power_step_kw: float | None,
    max_pauses: float | None,
    first_kwh: float | None,
    finish_early: float | None,
) -> dict[str, float]:
    """Those that are given, by field. `FleetOptions` checks them."""
    given = {
        "min_power_kw": min_power_kw,
        "power_step_kw": power_step_kw,
        "max_pauses": max_pauses,
        "first_kwh": first_kwh,
        "finish_early": finish_early,
    }
    return {field: value for field, value in given.items() if value is not None}


out = option("--out", type=FILE, default="out", metavar="DIR", help="Where the results go.")
seed = option("--seed", type=int, help="Makes the result repeatable.")
gateways = option("--gateways", type=click.IntRange(1), help="How many connections carry the EVs.")
as_json = option("--json", "as_json", is_flag=True, help="Print JSON.")
security = stack(
    option("--tls", type=FILE, metavar="DIR", help="A folder made by `valleyfill certs`."),
    option("--insecure", is_flag=True, help="Allow plain text off loopback."),
)


@group(
    "base_options",
    option("--base-column", metavar="HEADER", help="The column that holds it."),
    option("--base-unit", metavar="kW|MW|W|kWh|MWh|Wh", help="Its unit; energy is per row."),
    option("--base-scale", type=Number(0), default=1.0, help="Multiplies it."),
    option(
        "--base-labels",
        type=click.Choice(["start", "end"]),
        help="Whether its times mark the start or the end of each row.",
    ),
    option("--base-where", multiple=True, metavar="HEADER=VALUE", help="Only such rows of it."),
    option("--base-add", multiple=True, metavar="HEADER", help="A column to add to it."),
    option("--base-subtract", multiple=True, metavar="HEADER", help="A column to take from it."),
    option(
        "--base-cumulative/--no-base-cumulative",
        default=None,
        help="Whether it is a meter's running total.",
    ),
    option("--base-tz", metavar="ZONE", help="Its zone, where that is not --tz."),
)
def base_options(
    base_column: str | None,
    base_unit: str | None,
    base_scale: float,
    base_labels: Any,
    base_where: tuple[str, ...],
    base_add: tuple[str, ...],
    base_subtract: tuple[str, ...],
    base_cumulative: bool | None,
    base_tz: str | None,
) -> BaseOptions:
    return BaseOptions(
        base_column,
        base_unit,
        base_scale,
        base_labels,
        where=_conditions("--base-where", base_where),
        add=base_add,
        subtract=base_subtract,
        cumulative=base_cumulative,
        zone=_zone("--base-tz", base_tz),
    )


@group(
    "price_options",
    option("--price-column", metavar="HEADER", help="The column that holds the prices."),
    option("--price-unit", metavar="kWh|MWh", help="What a price is for."),
    option("--price-where", multiple=True, metavar="HEADER=VALUE", help="Only such rows of them."),
    option("--price-tz", metavar="ZONE", help="Their zone, where that is not --tz."),
)
def price_options(
    price_column: str | None,
    price_unit: str | None,
    price_where: tuple[str, ...],
    price_tz: str | None,
) -> BaseOptions:
    where = _conditions("--price-where", price_where)
    return BaseOptions(price_column, price_unit, where=where, zone=_zone("--price-tz", price_tz))


base = stack(
    option("--base", type=FILE, metavar="FILE", help="The load without EVs."),
    base_options,
    option("--start", metavar="TIME", help="When the horizon begins."),
    option("--hours", type=POSITIVE, help="How long it is."),
    option("--slot-minutes", type=click.IntRange(1, 1440), default=15, help="One slot's length."),
)
fleet_reading = stack(
    option(
        "--fleet-column",
        multiple=True,
        metavar="FIELD=HEADER",
        help="Names a field's column; FIELD= takes none, and HEADER:UNIT gives its unit.",
    ),
    option("--fleet-tz", metavar="ZONE", help="Their zone, where that is not --tz."),
    option("--power-kw", type=POSITIVE, help="For rows that give no power."),
    throttling,
)
fleet = stack(option("--fleet", type=FILE, metavar="FILE", help="The EVs."), fleet_reading)
network = option("--network", type=FILE, metavar="FILE", help="The circuits and their ratings.")
objective = stack(
    option("--limit-kw", metavar="NUMBER|FILE", help="The most total load."),
    option("--target", type=FILE, metavar="FILE", help="A total load to track."),
    option("--prices", type=FILE, metavar="FILE", help="Prices to weigh against flatness."),
    price_options,
    option("--price-weight", type=Number(0, 1), default=0.5, help="0 flattens; 1 puts cost first."),
    option("--goal", type=click.Choice(GOALS), default="flat", help="`soon` charges early."),
)


@group(
    "times",
    option("--tz", metavar="ZONE", help="The zone of times without an offset, and of results."),
    option("--date-order", type=click.Choice(["dmy", "mdy"]), help="How to read 01/02/2025."),
)
def times(tz: str | None, date_order: Any) -> TimeOptions:
    return TimeOptions(_zone("--tz", tz), date_order)


@group(
    "settings",
    option("--method", type=click.Choice(METHODS), default="guarded", help="`dsc` is the paper's."),
    option("--rounds", type=click.IntRange(1, 100_000), help="At most; 20 for dsc."),
    seed,
)
def settings(method: Any, rounds: int | None, seed: int | None) -> Settings:
    return Settings(method=method, rounds=rounds, seed=seed)


_server_flags = stack(
    option("--server", type=ADDRESS, default=DEFAULT_ADDRESS, help="The transformer."), security
)


@group("server", _server_flags)
def server(server: str, tls: Path | None, insecure: bool) -> Any:
    from valleyfill.processes.gateways import Server

    tls_for(server, tls, insecure)
    return Server(server, tls, insecure)


@group("server", _server_flags)
def server_or_fallback(server: str, tls: Path | None, insecure: bool) -> Any:
    """For a gateway with real cars, which must charge even while no handshake can succeed."""
    from valleyfill.processes.gateways import Server

    try:
        tls_for(server, tls, insecure)
    except RunError as error:
        log.warning("%s; meanwhile cars charge without the transformer", error)
    return Server(server, tls, insecure)


def sources(*groups: Decorator) -> Decorator:
    """Any of `base`, `fleet`, `objective` and `network`, with the flags for times, as `sources`."""
    return stack(*groups, times, group("sources")(_sources))


def _sources(
    times: TimeOptions,
    base: Path | None = None,
    base_options: BaseOptions | None = None,
    start: str | None = None,
    hours: float | None = None,
    slot_minutes: int = 15,
    fleet: Path | None = None,
    fleet_column: tuple[str, ...] = (),
    fleet_tz: str | None = None,
    power_kw: float | None = None,
    throttling: dict[str, float] | None = None,
    limit_kw: str | None = None,
    target: Path | None = None,
    prices: Path | None = None,
    price_options: BaseOptions | None = None,
    price_weight: float = 0.5,
    goal: Any = "flat",
    network: Path | None = None,
) -> "Sources":
    from valleyfill.case import Sources

    limit = None if limit_kw is None else _limit(limit_kw)
    files: dict[Any, Any] = {"base": base, "limit": limit, "target": target, "prices": prices}
    return Sources(
        files={part: path for part, path in files.items() if isinstance(path, Path)},
        limit_kw=limit if isinstance(limit, float) else None,
        price_weight=price_weight,
        goal=goal,
        fleet=fleet,
        network=network,
        start=None if start is None else time_of("--start", start, times),
        hours=hours,
        slot_minutes=slot_minutes,
        times=times,
        base_options=base_options or BaseOptions(),
        price_options=price_options or BaseOptions(),
        fleet_zone=_zone("--fleet-tz", fleet_tz),
        fleet_options=FleetOptions(dict(map(_column, fleet_column)), power_kw, throttling or {}),
    )


def _limit(text: str) -> float | Path:
    try:
        limit_kw = float(text)
    except ValueError:
        if not Path(text).exists():
            raise InputError(f"--limit-kw {text!r} is neither a number nor a file") from None
        return Path(text)
    if not 0 <= limit_kw <= 1e12:
        raise InputError(f"--limit-kw must be a finite number, 0 or more, not {text}")
    return limit_kw


def _zone(flag: str, text: str | None) -> tzinfo | None:
    return None if text is None else parse_zone(text, flag)


def _conditions(flag: str, texts: tuple[str, ...]) -> tuple[tuple[str, str], ...]:
    for text in texts:
        if "=" not in text:
            raise InputError(f"{flag} takes HEADER=VALUE, such as area=DK1, not {text!r}")
    parts = (text.partition("=") for text in texts)
    return tuple((header.strip(), value.strip()) for header, _, value in parts)


def _column(text: str) -> tuple[str, str]:
    name, equals, header = text.partition("=")
    if not equals:
        raise InputError(f"--fleet-column takes FIELD=HEADER, such as energy_kwh=kWh, not {text!r}")
    return name.strip(), header
