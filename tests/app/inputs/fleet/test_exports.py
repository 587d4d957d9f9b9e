"""What charging backends export, on synthetic files."""

from datetime import timedelta

import pytest

from tests.app.inputs.clock import utc
from valleyfill.errors import InputError

START, END = "2024-03-15 18:00", "2024-03-15 20:15"


def charges(file):
    return [(r.plug_in, r.deadline, r.energy_kwh, r.power_kw) for r in file.requests]


CHARGE = (utc(START), utc(END), 12.5, 11)
LAYOUTS = {
    "created and ended": f"kwhTotal,created,ended,startTime,endTime,Efficiency_WhKm\n"
    f"12.5,{START},{END},18,20,160",
    "an energy called power": f"Begin,End,PowerConsumption\n{START},{END},12.5",
    "readings": f"start,end,Meter start (Wh),Meter stop (Wh)\n{START},{END},45000,57500",
    "German readings": "Erstellt;Beendet;Kilometerstand (km);Anfangszählerstand (kWh);"
    f"Endzählerstand (kWh);Energie (kWh)\n{START};{END};9000;100,1;112,6;",
    "readings beside the energy": "Start;Ende;Zählerstand Anfang [kWh];Zählerstand Ende [kWh];"
    f"Energie [kWh]\n{START};{END};100;113;12,5",
    "a share beside the whole": f"start,end,Solar energy (kWh),Energy (kWh)\n{START},{END},3,12.5",
    "two powers": f"start,end,kWh,Avg power (kW),Max power (kW)\n{START},{END},12.5,5,11",
    "a requested power": f"start,end,kWh,Pmax (W),Preq_max (W)\n{START},{END},12.5,11000,22000",
    "the plug before the charge": "charge_start,plug_start,charge_end,plug_end,kWh\n"
    f"2024-03-15 19:00,{START},2024-03-15 20:00,{END},12.5",
    "one time in two ways": "StartDay,StartTime,StartDatetime,Sluttid,kWh\n"
    f"2024-03-15,18:00:00,{START},{END},12.5",
    "units in cells": f"start,end,added,power\n{START},{END},12500 Wh,11 kW",
    "the stay before the charge": "Start,Charging Time (hh:mm:ss),Total Duration (hh:mm:ss),kWh\n"
    f"{START},1:00:00,2:15:00,12.5",
    "a duration is no clock": "Start Date,Start Time,Plug-in Duration,kWh\n"
    "2024-03-15,18:00,02:15:00,12.5",
    "hours connected": f"Started,ConnectedTime (h),ChargeTime (h),kWh\n{START},2.25,1,12.5",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_charge(fleet, layout):
    file = fleet(LAYOUTS[layout], power_kw=11)
    assert (charges(file), file.warnings) == ([CHARGE], [])


@pytest.mark.parametrize(
    ("header", "cell", "minutes"),
    [
        *(
            ("Duration", cell, 135)
            for cell in ("2:15:00", "02:15", "2h 15m", "2h15", "2h15m0s", "PT2H15M", "PT8100S")
        ),
        ("Duration", "2 hours, 15 mins", 135),
        ("Dauer", "2 Std. 15 Min.", 135),
        ("Dauer", "2,25 h", 135),
        ("Duration", "0 days 02:15:00", 135),
        *(("Duration", c, 1575) for c in ("26:15:00", "1.02:15:00", "1:02:15:00", "P1DT2H15M")),
        ("Duration (mm:ss)", "135:00", 135),
        ("duration_s", "8100", 135),
        ("durationMinutes", "135", 135),
        ("Dauer [h]", "2,25", 135),
    ],
)
def test_a_duration_gives_the_deadline(fleet, header, cell, minutes):
    file = fleet(f"Start;{header};kWh\n{START};{cell};12", power_kw=11)
    assert [r.deadline - r.plug_in for r in file.requests] == [timedelta(minutes=minutes)]
    assert file.warnings == []


@pytest.mark.parametrize(("cell", "unit"), [("2.25", "h"), ("135", "min"), ("8100", "s")])
def test_a_duration_without_a_unit_is_warned_of_until_a_flag_gives_one(fleet, cell, unit):
    content = f"Start,Duration,kWh\n{START},{cell},12.5"
    file = fleet(content, power_kw=11)
    assert charges(file) == [CHARGE]
    assert f'--fleet-column "duration=Duration:{unit}"' in file.warnings[0]
    file = fleet(content, power_kw=11, columns={"duration": f"Duration:{unit}"})
    assert (charges(file), file.warnings) == ([CHARGE], [])


def test_a_duration_runs_through_a_clock_change(fleet):
    file = fleet("Start,Duration,kWh,kW\n2024-03-30 23:00,8h,5,7", tz="Europe/Berlin")
    assert file.requests[0].deadline == utc("2024-03-31T06:00")


def test_a_bad_duration_makes_its_row_invalid(fleet):
    rows = [f"{START},{cell},5,7" for cell in ("2h", "3h", "4h", "", "long", "9999999999h")]
    file = fleet("\n".join(["Start,Duration,kWh,kW", *rows]))
    assert [row.cause[:16] for row in file.invalid] == [
        "it has no durati",
        'its duration, "l',
        'its duration, "9',
    ]


def test_a_lone_time_and_a_charging_time_are_warned_of(fleet):
    file = fleet(f"Date,Charging time,kWh\n{START},2:15:00,12.5", power_kw=11)
    assert charges(file) == [CHARGE]
    assert "may have stayed longer" in file.warnings[0]
    assert '"Date" is assumed to be the plug-in time' in file.warnings[1]


def test_readings_without_a_unit_are_sized_and_may_not_fall(fleet):
    rows = f"{START},45000,{END},57500\n{START},50500,{END},40"
    content = f"start_timestamp,start_value,stop_timestamp,stop_value\n{rows}"
    file = fleet(content, power_kw=11)
    assert charges(file) == [CHARGE]
    assert "Wh is assumed" in file.warnings[0]
    assert file.invalid[0].cause == "its meter runs backwards, from 50500 to 40"
    file = fleet(content, power_kw=11, columns={"meter_stop": "stop_value:Wh"})
    assert (charges(file), file.remarks) == ([CHARGE], [])


def test_a_year_without_its_century_is_warned_of(fleet):
    file = fleet(f"created,ended,kWh\n00{START[2:]},00{END[2:]},12.5", power_kw=11)
    assert charges(file) == [CHARGE]
    assert "assumed to be 2024" in file.warnings[0]


def test_each_cell_may_have_its_own_unit(fleet):
    file = fleet(f"start,end,energy,kw\n{START},{END},850 Wh,7\n{START},{END},12.5 kWh,7")
    assert [request.energy_kwh for request in file.requests] == [0.85, 12.5]


def test_a_guessed_column_is_doubted_and_can_be_turned_off(fleet):
    rows = [f"car,{START},{END},{kwh},{kwh + 0.1}" for kwh in (8, 12, 16)]
    content = "\n".join(["name,start,end,kWh,Power (kW)", *rows])
    assert "--fleet-column power_kw=" in fleet(content, power_kw=22).warnings[0]
    file = fleet(content, power_kw=22, columns={"power_kw": "", "ev_id": ""})
    assert [(r.ev_id, r.power_kw) for r in file.requests] == [(f"line-{n}", 22) for n in (2, 3, 4)]
    assert file.warnings == []


def test_cars_of_one_name_may_stand_at_different_points(fleet):
    rows = [f"Guest,A,{port},{START},{END},5,7" for port in (1, 2, 2)]
    content = "\n".join(["vehicle,station,connector,start,end,kwh,kw", *rows])
    assert [request.ev_id for request in fleet(content).requests] == ["Guest", "Guest#2"]
    assert len(fleet(content, columns={"point": ""}).requests) == 1


def test_one_message_lists_all_that_is_open(fleet):
    with pytest.raises(InputError) as refusal:
        fleet("start,A kWh,B kWh\n01/02/2024 18:00,5,6")
    for mend in ("deadline=HEADER", "energy_kwh=HEADER", "--power-kw", "--date-order"):
        assert mend in str(refusal.value)
