"""Fleets and curves, on synthetic files."""

import io
import json

import openpyxl
import pytest

from tests.app.inputs.clock import utc
from valleyfill.errors import InputError
from valleyfill.inputs import FleetOptions, TimeOptions, read_fleet_by_transformer
from valleyfill_core.request import Curve, Request

HEADER = "ev_id,plug_in,deadline,energy_kwh,power_kw"
STAY = "2024-03-15T18:00Z,2024-03-16T07:00Z"
CHARGE = Request("0071", utc("2024-03-15T18:00"), utc("2024-03-16T07:00"), 12.5, 7.2)
RECORD = {
    "_id": "5f",
    "connectionTime": "Fri, 15 Mar 2024 18:00:00 GMT",
    "disconnectTime": "Sat, 16 Mar 2024 07:00:00 GMT",
    "doneChargingTime": "Fri, 15 Mar 2024 20:00:00 GMT",
    "kWhDelivered": 12.5,
    "sessionID": "0071",
    "timezone": "America/Los_Angeles",
    "userInputs": [{"kWhRequested": 30}],
}
LAYOUTS = {
    "clean": f"{HEADER}\n0071,{STAY},12.5,7.2",
    "words": f"EV ID,Plug In,Deadline,Energy (kWh),Power (kW)\n0071,{STAY},12.5,7.2",
    "watts": f"vehicle,arrival,departure,energy [Wh],max power [W]\n0071,{STAY},12500,7200",
    "German": "Fahrzeug;Beginn;Ende;Energie (Wh)\n0071;15.03.2024 18:00;16.03.2024 07:00;12.500",
    "slashed units": f"id,start,end,Energie/kWh,Leistung / kW,ct/kWh\n0071,{STAY},12.5,7.2,30",
    "three decimals": "id;start;end;kWh\n0071;15.03.2024 18:00;16.03.2024 07:00;12.500",
    "dates apart": "ChargingEvent,CPID,StartDate,StartTime,EndDate,EndTime,Energy,PluginDuration\n"
    "0071,A1,2024-03-15,18:00:00,2024-03-16,07:00:00,12.5,13",
    "one date": "car,Date,Arrival,Departure,kWh\n0071,15/03/2024,6:00 PM,7:00 AM,12.5",
    "an end without a date": "car,Start,End,kWh\n0071,15/03/2024 18:00,07:00,12.5",
    "interval": "car,Stay,kWh\n0071,15.03.2024 18:00 - 16.03.2024 07:00,12.5",
    "Unix": "transaction_id,startedAt,stoppedAt,energy\n0071,1710525600,1710572400,12.5",
    "zone columns": "Plug In Event Id,Start Date,Start Time Zone,End Date,End Time Zone,"
    "Transaction Date (Pacific Time),Total Duration (hh:mm:ss),Energy (kWh),Fee\n"
    "0071,3/15/2024 11:00,PDT,3/16/2024 0:00,PDT,3/16/2024 0:01,13:00:00,12.5,2.1",
    "stay and charge": "id,Plugged in,Charge start,Charge end,Unplugged,Battery kWh,Added kWh\n"
    "0071,2024-03-15 18:00,2024-03-15 22:00,2024-03-16 01:00,2024-03-16 07:00,60,12.5",
    "UTC in the header": "TransactionId,UTCTransactionStart,UTCTransactionStop,ConnectedTime,"
    "TotalEnergy,MaxPower\n0071,2024-03-15 18:00:00,2024-03-16 07:00:00,13.0,12.5,7.2",
    "JSON": json.dumps([RECORD]),
    "JSON in _items": json.dumps({"_meta": {"page": 1}, "_items": [RECORD]}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_reads_as_the_clean_file(fleet, layout):
    file = fleet(LAYOUTS[layout], power_kw=7.2)
    assert (file.requests, file.warnings) == ([CHARGE], [])


def test_a_workbook_keeps_an_id_as_it_is_shown(fleet):
    book = openpyxl.Workbook()
    book.active.append(HEADER.split(","))
    times = [time.replace(tzinfo=None) for time in (CHARGE.plug_in, CHARGE.deadline)]
    book.active.append([71, *times, 12.5, 7.2])
    book.active["A2"].number_format = "0000"
    book.save(data := io.BytesIO())
    assert fleet(data.getvalue()).requests == [CHARGE]


def test_flags_name_the_columns(fleet):
    columns = {"ev_id": "A", "plug_in": "b+c", "deadline": "d", "energy_kwh": "e", "power_kw": "f"}
    content = "a,b,c,d,e,f\n0071,2024-03-15,18:00,2024-03-16 07:00,12.5,7.2"
    assert fleet(content, columns=columns).requests == [CHARGE]


def test_a_flag_that_names_a_date_brings_its_time(fleet):
    file = fleet(LAYOUTS["dates apart"], columns={"plug_in": "StartDate"}, power_kw=7.2)
    assert file.requests == [CHARGE]


def test_the_deadlines_settle_the_date_order_of_the_plug_ins(fleet):
    file = fleet(f"{HEADER}\na,03/12/2024 18:00,03/13/2024 07:00,1,1")
    assert file.requests[0].plug_in == utc("2024-03-12T18:00")


@pytest.mark.parametrize(("order", "day"), [("dmy", "2024-02-01"), ("mdy", "2024-01-02")])
def test_the_flag_settles_the_date_order(fleet, order, day):
    file = fleet(f"{HEADER}\na,01/02/2024 08:00,01/02/2024 17:00,1,1", order=order)
    assert file.requests[0].plug_in == utc(f"{day}T08:00")


def test_one_odd_date_does_not_overrule_the_flag(fleet):
    rows = "a,01/02/2024 08:00,01/02/2024 17:00,1,1\nb,13/02/2024 08:00,13/02/2024 17:00,1,1"
    file = fleet(f"{HEADER}\n{rows}", order="mdy")
    assert [request.plug_in for request in file.requests] == [utc("2024-01-02T08:00")]
    assert [row.ev_id for row in file.invalid] == ["b"]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2024-03-15T18:00Z,NA,5,7", "it has no deadline"),
        ("soon,later,5,7", 'its plug-in time, "soon", is not a date and time'),
        ("2024-03-15T18:00Z,2024-03-16,5,7", 'its deadline, "2024-03-16", is not a date and time'),
        ("2024-03-15T18:00Z,2024-03-15T17:00Z,5,7", "the deadline lies before the plug-in time"),
        (f"{STAY},-5,7", "the energy must be 0 to 100,000 kWh, not -5"),
        (f"{STAY},ca. 5,7", '"ca. 5" in "energy_kwh" is not a number'),
        (f"{STAY},,7", "it gives no energy"),
        (f"{STAY},5,", "it gives no power (--power-kw supplies one)"),
        (f"{STAY},5,5,7", "it has more cells than the header"),
    ],
)
def test_a_bad_row_is_invalid_and_the_rest_still_run(fleet, row, cause):
    file = fleet(f"{HEADER}\nbad,{row}\n\n0071,{STAY},12.5,7.2")
    assert file.requests == [CHARGE]
    assert [(row.ev_id, row.line, row.cause) for row in file.invalid] == [("bad", 2, cause)]
    assert file.warnings == [f"{file.name}: 1 invalid row: line 2: {cause}"]


def test_an_invalid_row_keeps_the_times_that_it_has(fleet):
    file = fleet(f"{HEADER}\na,2024-03-15T18:00Z,,5,7")
    assert (file.invalid[0].plug_in, file.invalid[0].deadline) == (CHARGE.plug_in, None)
    assert file.warnings_for([]) == []


def test_the_power_flag_serves_only_rows_that_give_none(fleet):
    file = fleet(f"{HEADER}\na,{STAY},5,11\nb,{STAY},5,", power_kw=3.7)
    assert [request.power_kw for request in file.requests] == [11, 3.7]


def test_a_car_may_come_back_but_not_charge_twice_at_once(fleet):
    file = fleet(
        f"""
        {HEADER}
        car,{STAY},5,7
        car,2024-03-16T18:00Z,2024-03-17T07:00Z,5,7
        car,2024-03-16T06:00Z,2024-03-16T09:00Z,5,7
        car#2,{STAY},5,7
        """
    )
    assert [request.ev_id for request in file.requests] == ["car", "car#3", "car#2"]
    assert [(row.ev_id, row.cause) for row in file.invalid] == [
        ("car#4", '"car" is still plugged in from line 2')
    ]
    assert "2 rows with the id of an earlier row" in file.warnings[0]


def test_rows_without_ids_are_named_by_their_lines(fleet):
    file = fleet(f"start,end,kwh,kw\n{STAY},5,7\n{STAY},5,7")
    assert [request.ev_id for request in file.requests] == ["line-2", "line-3"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (f"id,start,end,kwh\na,{STAY},5", {}, "no column gives power_kw.*--power-kw"),
        (f"id,start,end,kw\na,{STAY},5", {}, "--fleet-column energy_kwh=HEADER"),
        (f"id,x,y,kwh,kw\na,{STAY},5,7", {}, '--fleet-column plug_in=HEADER.*"x", "y"'),
        (f"start,end,A kWh,B kWh,kw\n{STAY},5,6,7", {}, 'could be energy_kwh: "A kWh", "B kWh"'),
        (f"start,end,energy,kw\n{STAY},45000000,7", {}, "too large for kWh or Wh"),
        (f"{HEADER}\na,18:00,07:00,5,7", {}, "line 2: .* is not a date with a time of day"),
        (LAYOUTS["clean"], {"columns": {"kwh": "a"}}, '"kwh" is not a field'),
        (LAYOUTS["clean"], {"columns": {"ev_id": "car"}}, '"car" names no single column'),
        (LAYOUTS["clean"], {"power_kw": float("nan")}, "--power-kw must be"),
        (f"transformer,{HEADER}\nA,a,{STAY},5,7\nB,b,{STAY},5,7", {}, "holds 2 transformers"),
    ],
)
def test_what_is_missing_or_ambiguous_is_asked_for(fleet, content, options, message):
    with pytest.raises(InputError, match=message):
        fleet(content, **options)


def test_each_transformer_has_its_fleet_and_its_ids(write):
    path = write(f"transformer,{HEADER}\nA,0071,{STAY},12.5,7.2\nB,0071,{STAY},12.5,7.2\nB,x,,,1,1")
    files = read_fleet_by_transformer(path, TimeOptions(), FleetOptions())
    assert {name: file.requests for name, file in files.items()} == {"A": [CHARGE], "B": [CHARGE]}
    assert [len(file.invalid) for file in files.values()] == [0, 1]


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("time", [f"2023-06-23 08:{minute}0" for minute in range(5)]),
        ("time", ["23:40", "23:50", "00:00", "00:10", "00:20"]),
        ("minute", [0, 10, 20, 30, 40]),
        ("time (s)", [0, 600, 1200, 1800, 2400]),
    ],
)
def test_a_curve_gives_what_its_row_lacks(fleet, write, header, times):
    rows = [f"{time},{kw},9" for time, kw in zip(times, [-0.01, 6, 6, 3, 0.002], strict=True)]
    write("\n".join([f"{header},Power Avg (kW),Power Max (kW)", *rows]), "leaf.csv")
    file = fleet(f"{HEADER},curve\na,{STAY},,,leaf.csv\nb,{STAY},1,4,leaf.csv\nc,{STAY},1,4,")
    a, b, c = file.requests
    assert (a.curve, a.energy_kwh, a.power_kw) == (Curve((6, 6, 3), 600), 2.5, 6)
    assert (b.energy_kwh, b.power_kw) == (1, 4)
    assert b.curve is a.curve
    assert c.curve is None


def test_a_curve_that_cannot_be_read_makes_its_rows_invalid(fleet):
    file = fleet(f"{HEADER},curve\na,{STAY},1,4,none.csv\n0071,{STAY},12.5,7.2,")
    assert file.requests == [CHARGE]
    assert "none.csv: No such file" in file.invalid[0].cause
