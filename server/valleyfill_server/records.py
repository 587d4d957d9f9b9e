"""Between a transformer's state and the JSON of its store, in every format version."""

import math
from datetime import timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from valleyfill_core.arrays import Floats
from valleyfill_core.series import Daily, Series
from valleyfill_protos.messages import Declaration, Offer, Terms, Verdict
from valleyfill_server.machine.layers import Layer, Layers, Source
from valleyfill_server.machine.metering.history import History
from valleyfill_server.machine.outcome import Outcome, RoundRecord
from valleyfill_server.machine.roster import EvRecord
from valleyfill_server.machine.state import NetworkFiles

Record = dict[str, Any]


def ev_record(ev: EvRecord) -> Record:
    offer = ev.offer and ev.offer._asdict()
    return {"vehicle": ev.declared._asdict(), "joined_s": ev.joined_s, "offer": offer}


def ev(record: Record) -> EvRecord:
    declared, offer = record["vehicle"], record["offer"]
    terms = declared.get("throttle")
    declared |= {"shape_w": tuple(declared["shape_w"]), "throttle": terms and Terms(*terms)}
    if offer:
        offer |= {"verdict": Verdict(offer["verdict"]), "shape_w": tuple(offer.get("shape_w", ()))}
    return EvRecord(
        Declaration(**declared), record["joined_s"], offer and Offer(**offer), restored=True
    )


def outcome(record: Record) -> Outcome:
    rounds = tuple(RoundRecord(**r | {"total_kw": tuple(r["total_kw"])}) for r in record["rounds"])
    record |= {"rounds": rounds, "total_kw": tuple(record["total_kw"])}
    return Outcome(**record)


def layers_record(part: Layers) -> Record:
    return {"digest": part.digest, "layers": list(map(_layer_record, part.layers))}


def layers(record: Record) -> Layers:
    if "overrides" in record:  # Version 1 kept an operator's series alone.
        return Layers((_layer(record | {"from_s": record["edges_s"][0]}),), record["overrides"])
    return Layers(tuple(map(_layer, record["layers"])), record["digest"])


def network_record(files: NetworkFiles) -> Record:
    bases = {name: list(map(_layer_record, lines)) for name, lines in files.bases.items()}
    return {"text": files.text, "bases": bases, "phases": list(map(_layer_record, files.phases))}


def network(record: Record) -> NetworkFiles:
    bases = {name: tuple(map(_layer, lines)) for name, lines in record["bases"].items()}
    return NetworkFiles(record["text"], bases, tuple(map(_layer, record["phases"])))


def _layer_record(layer: Layer) -> Record:
    series, source = layer.series, layer.source
    record: Record = {"edges_s": series.edges_s.tolist(), "values": series.values.tolist()}
    if isinstance(series, Daily):
        record["daily"] = _zone_record(series.zone)
    if source:
        record["source"] = source.name, _zone_record(source.zone), source.ends_line
    times = {"from_s": layer.from_s, "until_s": layer.until_s}
    return record | {name: time_s for name, time_s in times.items() if math.isfinite(time_s)}


def _layer(record: Record) -> Layer:
    arrays = np.array(record["edges_s"]), np.array(record["values"])
    source = record.get("source")
    return Layer(
        Daily(*arrays, _zone(record["daily"])) if "daily" in record else Series(*arrays),
        source and Source(source[0], _zone(source[1]), source[2]),
        record.get("from_s", -math.inf),
        record.get("until_s", math.inf),
    )


def _zone_record(zone: tzinfo) -> str | float:
    """A place's name, or an offset in seconds."""
    if isinstance(zone, ZoneInfo):
        return zone.key
    return (zone.utcoffset(None) or timedelta()).total_seconds()


def _zone(record: str | float) -> tzinfo:
    return ZoneInfo(record) if isinstance(record, str) else timezone(timedelta(seconds=record))


def history_record(history: History) -> Record:
    """To the watt. What is not known is null."""

    def listed(kw: Floats) -> Any:
        return np.where(np.isnan(kw), np.array(None), kw.round(3)).tolist()

    return {
        "end_s": history.end_s,
        "loads_kw": listed(history.loads_kw),
        "errors_kw": listed(history.errors_kw),
    }


def history(record: Record) -> History:
    loads_kw, errors_kw = (
        np.array(record[name], dtype=float) for name in ("loads_kw", "errors_kw")
    )
    return History(record["end_s"], loads_kw, errors_kw)
