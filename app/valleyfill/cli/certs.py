from pathlib import Path

import click

from valleyfill import certs as authority
from valleyfill.certs import DAYS, Authority, rights_for
from valleyfill.cli.options import FILE, option
from valleyfill.errors import InputError

_folder = click.argument("folder", metavar="DIR", type=FILE)
_days = option("--days", type=click.IntRange(1, 3650), default=DAYS, help="How long it is valid.")


@click.group()
def certs() -> None:
    """A small certificate authority for mutual TLS. Each folder that it makes is for --tls."""


@certs.command()
@_folder
@option(
    "--host",
    "hosts",
    multiple=True,
    default=("localhost", "127.0.0.1"),
    metavar="NAME",
    help="A name or IP address by which gateways reach the server. Repeatable.",
)
@_days
def init(folder: Path, hosts: tuple[str, ...], days: int) -> None:
    """Make an authority in DIR, with DIR/server and DIR/operator."""
    authority.init(folder, hosts, days)
    click.echo(f"{folder / 'server'} is for `valleyfill serve --tls`, as {', '.join(hosts)}.")
    click.echo(f"{folder / 'operator'} is for `valleyfill status --tls`.")
    click.echo(f"{folder / 'ca-key.pem'} signs new certificates: keep it off those machines.")


@certs.command()
@_folder
@click.argument("name")
@option("--ev", "evs", multiple=True, metavar="ID|PREFIX*", help="Whom it speaks for. Repeatable.")
@option("--operator", is_flag=True, help="It may see the status and set forecasts.")
@option("--host", "hosts", multiple=True, metavar="NAME", help="It is for a server of this name.")
@_days
def issue(
    folder: Path, name: str, evs: tuple[str, ...], operator: bool, hosts: tuple[str, ...], days: int
) -> None:
    """Make DIR/NAME, for a gateway, an operator or a server."""
    if bool(hosts) == bool(evs or operator):
        raise InputError("give --ev or --operator for a client, or else --host for a server")
    if hosts:
        made = Authority.open(folder).issue_server(name, hosts, days)
    else:
        made = Authority.open(folder).issue_client(name, rights_for(evs, operator), days)
    click.echo(f"{made} is for --tls, and is valid for {days:,} day{'s' * (days > 1)}.")
