import logging
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import urlsplit

import click

from valleyfill.cli.options import FILE, option
from valleyfill.errors import InputError, RunError
from valleyfill_client import StateFileError
from valleyfill_client.ocpp.driver.links import Connector, Links, editing
from valleyfill_protos.transport import is_loopback

log = logging.getLogger(__name__)


@click.command()
@click.argument("names", nargs=-1, metavar="[CHARGER-ID/CONNECTOR]...")
@option("--state", type=FILE, metavar="DIR", required=True, help="The bridge's --state.")
@option("--page-url", metavar="URL", help="Where phones reach the page. It is remembered.")
@option("--sheet", type=FILE, metavar="FILE", help="Write the QR codes here, as HTML to print.")
@click.option("--revoke", is_flag=True, help="End these connectors' links, at once.")
@option("--insecure", is_flag=True, help="Allow an http:// URL off loopback.")
def links(
    names: tuple[str, ...],
    state: Path,
    page_url: str | None,
    sheet: Path | None,
    revoke: bool,
    insecure: bool,
) -> int:
    """Print the links to the drivers' page of `valleyfill ocpp --page`.

    A connector that is named gets a link, unless it has one. With no name, all links are printed.
    """
    if sheet and not find_spec("segno"):
        raise InputError("--sheet needs an extra: pip install 'valleyfill[ocpp]'")
    if revoke and (sheet or not names):
        raise InputError("--revoke takes connectors, such as garage/1, and no --sheet")
    try:
        named = list(dict.fromkeys(map(Connector.named, names)))
    except ValueError as error:
        raise InputError(str(error)) from None
    base_url = page_url and _base_url(page_url, insecure)
    state.mkdir(parents=True, exist_ok=True)
    try:
        with editing(state) as known:
            known.base_url = base_url or known.base_url
            for connector in named:
                if not revoke:
                    known.add(connector)
                elif not known.tokens.pop(connector, None):
                    raise InputError(f"{connector} has no link in {state}; nothing was revoked")
    except StateFileError as error:
        raise RunError(str(error)) from None
    if revoke:
        log.info("revoked: %s", ", ".join(map(str, named)))
    else:
        _print(known, named or sorted(known.tokens), sheet)
    return 0


def _print(known: Links, connectors: list[Connector], path: Path | None) -> None:
    if not connectors:
        raise InputError("there is no link yet; name connectors, such as garage/1 garage/2")
    for connector in connectors:
        click.echo(f"{connector}\t{known.url(connector)}")
    if path:
        from valleyfill_client.ocpp.driver.sheet import sheet

        path.touch(0o600)
        path.write_text(sheet(known, connectors), encoding="utf-8")


def _base_url(url: str, insecure: bool) -> str:
    try:
        parts = urlsplit(url)
        is_plain = url.isprintable() and not set(url) & set(" ?#@") and len(url) <= 500
        if not (is_plain and parts.scheme in ("http", "https") and parts.hostname):
            raise ValueError
        address = f"{parts.hostname}:{parts.port or 0}"
    except ValueError:
        raise InputError(f"--page-url must be like https://example.org/ev/, not {url!r}") from None
    if parts.scheme == "http" and not (is_loopback(address) or insecure):
        raise InputError(f"--page-url {url} is not loopback, so it needs https://, or --insecure")
    return url.rstrip("/") + "/"
