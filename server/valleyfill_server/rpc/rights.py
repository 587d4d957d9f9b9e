"""What a peer may do, as its certificate says in URIs among its alternative names.

    valleyfill:ev:ID        it may speak for this EV
    valleyfill:ev:PREFIX*   and for any whose id begins so
    valleyfill:operator     it may see the status and set forecasts

Ids and prefixes are percent-encoded.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, unquote

import grpc

EV_URI = "valleyfill:ev:"
OPERATOR_URI = "valleyfill:operator"


@dataclass(frozen=True, slots=True)
class Rights:
    ev_ids: frozenset[str] = frozenset()
    prefixes: tuple[str, ...] = ()
    operator: bool = False

    @classmethod
    def from_uris(cls, uris: Iterable[str]) -> "Rights":
        uris = list(uris)
        patterns = [uri.removeprefix(EV_URI) for uri in uris if uri.startswith(EV_URI)]
        return cls(
            frozenset(unquote(pattern) for pattern in patterns if not pattern.endswith("*")),
            tuple(unquote(pattern[:-1]) for pattern in patterns if pattern.endswith("*")),
            OPERATOR_URI in uris,
        )

    def uris(self) -> list[str]:
        return [
            *(EV_URI + quote(ev_id, safe="") for ev_id in sorted(self.ev_ids)),
            *(EV_URI + quote(prefix, safe="") + "*" for prefix in self.prefixes),
            *([OPERATOR_URI] if self.operator else []),
        ]

    def speaks_for(self, ev_id: str) -> bool:
        return ev_id in self.ev_ids or ev_id.startswith(self.prefixes)


EVERYTHING = Rights(prefixes=("",), operator=True)
"""Plain text has no identities."""


def rights_of(context: grpc.aio.ServicerContext[Any, Any], tls: bool) -> Rights:
    if not tls:
        return EVERYTHING
    uris = context.auth_context().get("peer_uri", ())
    return Rights.from_uris(uri.decode(errors="replace") for uri in uris)
