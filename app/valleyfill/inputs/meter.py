"""Reads where a meter is. Its URL may hold secrets, so no error quotes it."""

import json
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import SplitResult, unquote, urlsplit

from valleyfill.errors import InputError
from valleyfill.inputs.wording import printable, quote
from valleyfill_server.machine.metering.meters import ROOT, Metering

PORTS = {"mqtt": 1883, "mqtts": 8883, "http": 80, "https": 443}
UNITS = "W", "kW", "A"
WITHHELD = "withheld:withheld@"
"""Marks a stored URL that has lost its password or query."""

_ESCAPES = "in a password, percent-encode / ? # [ ], as in %2F; after the host, write @ as %40"
_TOML_TEXT = re.compile(
    r"#.*"
    r'|"""(?s:\\.|[^\\])*?"{3,5}|"(?:\\.|[^"\\])*"'
    r"|'''(?s:.)*?'{3,5}|'[^']*'"
)
"""A comment, or a string of any of the four kinds."""


@dataclass(frozen=True)
class Meter:
    url: SplitResult = field(repr=False)
    unit: str
    fields: tuple[str, ...]
    """Empty for a bare number, one for the total, or three for the phases."""

    @property
    def is_mqtt(self) -> bool:
        return self.url.scheme.startswith("mqtt")

    @property
    def is_tls(self) -> bool:
        return self.url.scheme.endswith("s")

    @property
    def is_withheld(self) -> bool:
        return self.url.netloc.startswith(WITHHELD)

    @property
    def host_and_port(self) -> str:
        return self.url.netloc.rpartition("@")[2]

    @property
    def topic(self) -> str:
        return unquote(self.url.path[1:])

    def __str__(self) -> str:
        """Without an HTTP path, where some devices want their token."""
        topic = f"/{self.topic}" if self.is_mqtt else ""
        return printable(f"{self.url.scheme}://{self.host_and_port}{topic}")


@dataclass(frozen=True)
class MeterOptions:
    """What the flags say. `root` is the meter of --meter."""

    root: Meter | None = None
    timeout_s: float = Metering.timeout_s
    failsafe_kw: float | None = None
    ca: Path | None = None

    def beside(self, keyed: Mapping[str, Meter]) -> dict[str, Meter]:
        """All meters by circuit, given those of a network file."""
        if self.root and ROOT in keyed:
            raise InputError(
                "the root has two meters: --meter, and the key meter in the network file; keep one"
            )
        return {ROOT: self.root, **keyed} if self.root else dict(keyed)


def parse_meter(text: str | None, unit: str | None, name: str, unit_name: str) -> Meter | None:
    """The names are those of the two flags or keys, for a `ValueError`."""
    if text is None:
        if unit is not None:
            raise ValueError(f"{unit_name} goes with {name}")
        return None
    if unit is None:
        raise ValueError(f"{name} needs {unit_name}: W, kW or A")
    if unit not in UNITS:
        shown = "a URL" if "://" in unit else quote(unit)
        raise ValueError(f"{unit_name} must be W, kW or A, not {shown}")
    try:
        url = _split(text.strip())
        meter = Meter(url, unit, tuple(unquote(f) for f in url.fragment.split(",") if url.fragment))
        if meter.is_mqtt:
            _check_topic(meter, text.count("#"))
        if len(meter.fields) not in (0, 1, 3) or not all(map(str.strip, meter.fields)):
            raise ValueError("after the # comes one field, or three for the phases: #l1,l2,l3")
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    if unit == "A" and len(meter.fields) != 3:
        raise ValueError(f"{unit_name} A is for phases, so {name} needs three fields: #l1,l2,l3")
    return meter


def without_secrets(toml: str) -> str:
    """A network file as it may be stored. A comment may hold a URL that was once in use."""

    def cleaned(match: re.Match[str]) -> str:
        if match[0].startswith("#"):
            return "#" if "://" in match[0] else match[0]
        try:
            url = _split(tomllib.loads(f"text = {match[0]}")["text"].strip())
        except ValueError:
            return match[0]
        if not (url.password or url.query):
            return match[0]
        bare = url._replace(netloc=WITHHELD + url.netloc.rpartition("@")[2], query="")
        return json.dumps(bare.geturl(), ensure_ascii=False)

    return _TOML_TEXT.sub(cleaned, toml)


def _split(text: str) -> SplitResult:
    if text.partition("://")[0].lower() not in PORTS:
        raise ValueError("it must begin with mqtt://, mqtts://, http:// or https://")
    try:
        url = urlsplit(text)
        is_sound = (url.hostname or "").encode("idna") and url.port != 0 and text.isprintable()
    except ValueError:
        is_sound = False
    # An @ after the host may be the end of a password, whose beginning was taken for a port.
    if not is_sound or (":" in url.netloc and "@" in url.path + url.query + url.fragment):
        raise ValueError(f"its host and port can't be made out; {_ESCAPES}")
    return url


def _check_topic(meter: Meter, hashes: int) -> None:
    topic = meter.topic
    if hashes != bool(meter.fields) or "#" in topic or "+" in topic:
        raise ValueError(
            "MQTT's wildcards # and + would mix several meters, so name one topic; "
            "a # here comes before a JSON field, as in mqtt://HOST/TOPIC#grid.power"
        )
    if meter.url.query:
        raise ValueError("MQTT takes no query; write a topic's ? as %3F")
    if not topic or not topic.isprintable():
        raise ValueError("it needs a topic, as in mqtt://HOST:PORT/TOPIC")
