"""A transformer's figures for Prometheus. No label names an EV, so the fleet adds none."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from valleyfill_server.machine.outcome import Outcome, RoundRecord
from valleyfill_server.monitor.loading import TOTAL
from valleyfill_server.monitor.meters import MeterReading
from valleyfill_server.monitor.status import Status
from valleyfill_server.monitor.survey import Survey

_ROUND_BUCKETS_S = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)


class Metrics:
    """`counts` are those that the services keep. Make `observe` an observer of the driver."""

    def __init__(self, counts: Mapping[str, int]) -> None:
        self._counts = counts
        self._negotiations = self._rounds = self._timeouts = 0
        self._process = ProcessCollector(registry=CollectorRegistry())
        self._round_seconds = Histogram(
            "valleyfill_round_seconds",
            "How long a round was open.",
            buckets=_ROUND_BUCKETS_S,
            registry=None,
        )

    def observe(self, news: RoundRecord | Outcome) -> None:
        if isinstance(news, Outcome):
            self._negotiations += 1
        else:
            self._rounds += 1
            self._timeouts += news.timeouts
            self._round_seconds.observe(news.seconds)

    def render(self, status: Status) -> bytes:
        kept = [*self._round_seconds.collect(), *self._process.collect()]
        return generate_latest(_Scrape([*_gauges(status), *self._counters(), *kept]))

    def _counters(self) -> Iterator[Metric]:
        counts = self._counts
        for name, value, text in (
            ("negotiations", self._negotiations, "Negotiations that have ended."),
            ("rounds", self._rounds, "Rounds that have ended."),
            ("timeouts", self._timeouts, "Times that a round waited for a gateway in vain."),
            ("sessions", counts.get("sessions", 0), "Sessions opened."),
            ("refusals", counts.get("refusals", 0), "Calls refused."),
            ("sent_bytes", counts.get("sent_bytes", 0), "Size of the views sent."),
            ("received_bytes", counts.get("received_bytes", 0), "Size of the replies received."),
        ):
            yield CounterMetricFamily(f"valleyfill_{name}", text, value)


@dataclass(frozen=True)
class _Scrape(Collector):
    metrics: list[Metric]

    def collect(self) -> list[Metric]:
        return self.metrics


def _gauges(status: Status) -> Iterator[Metric]:
    evs = GaugeMetricFamily("valleyfill_evs", "EVs by state.", labels=["state"])
    for state, count in status.evs.items():
        evs.add_metric([state], count)
    yield evs
    limit_kw = status.outlook.limit_kw
    lowest_kw = None if limit_kw is None else limit_kw.min()
    headroom_kw = None if limit_kw is None else (limit_kw - status.total_kw).min()
    curtailed_evs, lacking_kwh = status.curtailed or (None, None)
    for name, value, text in (
        ("gateways", status.gateways, "Open sessions."),
        ("unacknowledged_evs", status.unacknowledged, "EVs yet to acknowledge their newest plan."),
        ("curtailed_evs", curtailed_evs, "Throttled EVs that get only part of their energy."),
        ("lacking_kwh", lacking_kwh, "The energy that the curtailed EVs lack."),
        ("warnings", len(status.warnings), "Warnings that stand."),
        ("peak_kw", status.peak_kw, "The highest total load in the horizon."),
        ("limit_kw", lowest_kw, "The lowest limit in the horizon."),
        ("headroom_kw", headroom_kw, "The least that the total load leaves of the limit."),
        ("certified_gap_ratio", status.certified_gap, "The last negotiation's certified gap."),
    ):
        if value is not None:
            yield GaugeMetricFamily(f"valleyfill_{name}", text, value)
    if status.survey:
        yield from _circuits(status.survey)
    yield from _meters(status.meters)


def _meters(meters: list[MeterReading]) -> Iterator[Metric]:
    for name, field, text in (
        ("reading_kw", "reading_kw", "The newest reading, EVs included."),
        ("age_seconds", "age_s", "How old that is."),
        ("stale", "stale", "1 while the meter is stale."),
        ("base_kw", "base_kw", "The reading less what the EVs draw."),
        ("forecast_kw", "forecast_kw", "The base load that was forecast for now."),
        ("forecast_error_kw", "error_kw", "How far the base load is above its forecast."),
        ("margin_kw", "margin_kw", "What later hours keep free for the forecast's errors."),
    ):
        family = GaugeMetricFamily(f"valleyfill_meter_{name}", text, labels=["circuit"])
        for meter in meters:
            if (value := getattr(meter, field)) is not None:
                family.add_metric([meter.circuit], value)
        if family.samples:
            yield family


def _circuits(survey: Survey) -> Iterator[Metric]:
    families = {
        name: GaugeMetricFamily(f"valleyfill_circuit_{name}", text, labels=["circuit", *labels])
        for name, text, *labels in (
            ("amps", "The planned current in the first slot.", "phase"),
            ("peak_amps", "The highest current in the horizon.", "phase"),
            ("rating_amps", "The rating of each phase.", "phase"),
            ("kw", "The planned power in the first slot."),
            ("peak_kw", "The highest power in the horizon."),
            ("rating_kw", "The rating of all phases together."),
            ("use_ratio", "The highest load in the horizon, as a share of its rating."),
            ("held_evs", "Curtailed and unplaced EVs that this circuit holds back."),
        )
    }

    def add(family: str, labels: list[str], value: float | None) -> None:
        if value is not None:
            families[family].add_metric(labels, value)

    for circuit in survey.circuits:
        name = circuit["name"]
        add("use_ratio", [name], circuit["use"])
        add("held_evs", [name], circuit["held_evs"])
        for gauge in survey.loading.gauges[name]:
            unit, labels = ("kw", [name]) if gauge.name == TOTAL else ("amps", [name, gauge.name])
            add(unit, labels, gauge.load[0])
            add(f"peak_{unit}", labels, gauge.load.max())
            add(f"rating_{unit}", labels, gauge.rating)
    yield from (family for family in families.values() if family.samples)
