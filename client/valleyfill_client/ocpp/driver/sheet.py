"""A page of QR codes, to print and cut up."""

from collections.abc import Iterable
from html import escape

import segno

from valleyfill_client.ocpp.driver.links import Connector, Links

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<title>Links for drivers</title>
<style>
body { margin: 0; font: 11pt system-ui, sans-serif; color: #000; background: #fff; }
section { display: inline-block; box-sizing: border-box; width: 85mm; margin: 2mm; padding: 5mm;
  border: 1px dashed #888; text-align: center; vertical-align: top; break-inside: avoid;
  overflow-wrap: anywhere; }
h2, p { margin: 1mm 0; }
svg { width: 48mm; height: 48mm; }
small { font-size: 7pt; }
</style>
"""


def sheet(links: Links, connectors: Iterable[Connector]) -> str:
    return _HEAD + "".join(_label(connector, links.url(connector)) for connector in connectors)


def _label(connector: Connector, url: str) -> str:
    code = segno.make_qr(url, error="q")  # A sticker gets scratched.
    return (
        f"<section><h2>{escape(connector.charger_id)}</h2><p>Connector {connector.number}</p>"
        f"{code.svg_inline(omitsize=True, light='#fff', title='QR code of the link')}"
        f"<p>Scan to see your charge,<br>and to say when you leave.</p>"
        f"<small>{escape(url)}</small></section>\n"
    )
