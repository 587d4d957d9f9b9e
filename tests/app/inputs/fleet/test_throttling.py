"""The fleet's columns and flags for throttled EVs."""

import pytest

from valleyfill.errors import InputError
from valleyfill.inputs import FleetOptions

STAY = "2025-01-14T18:00Z,2025-01-15T07:00Z"


def rows(header, *tails):
    lines = (f"ev{n},{STAY},{tail}" for n, tail in enumerate(tails))
    return "\n".join([f"ev_id,plug_in,deadline,{header}", *lines])


def test_columns_come_first_and_flags_fill_in(fleet):
    header = "kWh,Power,min_power_kw,power_step_kw,max_pauses,first_kwh,finish_early,priority"
    flags = {"min_power_kw": 4.14, "max_pauses": 1.0}
    file = fleet(rows(header, "20,11,1.38,0.23,2,5,0.25,3", "20,11,,,,,,"), throttling=flags)
    own, filled = ([getattr(r, f) for f in header.split(",")[2:]] for r in file.requests)
    assert (own, filled) == ([1.38, 0.23, 2, 5, 0.25, 3], [4.14, 0, 1, 0, 0, 1])
    assert [(r.energy_kwh, r.power_kw, type(r.max_pauses)) for r in file.requests] == [
        (20, 11, int)
    ] * 2
    assert not file.warnings


def test_the_cells_of_a_row_that_is_not_throttled_are_ignored(fleet):
    header = "energy_kwh,power_kw,min_power_kw,first_kwh,priority"
    file = fleet(rows(header, '9,7,,5 MW,"0,5"', '9,7,,-1,"2,5"', "9,7,2,1,1.5"))
    assert [(r.min_power_kw, r.priority) for r in file.requests] == [(None, 1), (None, 1), (2, 1.5)]
    assert not file.warnings


@pytest.mark.parametrize(
    ("column", "cell"),
    [("power_step_kw", -1), ("priority", 0), ("priority", "high"), ("max_pauses", 1.5)],
)
def test_a_bad_value_names_its_row_and_column(fleet, column, cell):
    text = rows("energy_kwh,power_kw,min_power_kw,Mine", "9,7,2,1", f"9,7,2,{cell}")
    file = fleet(text, columns={column: "Mine"})
    ((line, cause),) = ((row.line, row.cause) for row in file.invalid)
    assert (line, '"Mine"' in cause, str(cell) in cause, len(file.requests)) == (3, True, True, 1)


@pytest.mark.parametrize("value", [-0.1, 1.1, float("nan")])
def test_a_bad_flag_is_named(value):
    with pytest.raises(InputError, match="--finish-early must be 0 to 1"):
        FleetOptions(throttling={"finish_early": value})


def test_a_header_that_is_only_alike_is_not_taken_unless_named(fleet):
    text = rows("energy_kwh,power_kw,Min Power (W)", "9,7,1380")
    file = fleet(text)
    assert file.requests[0].min_power_kw is None
    assert "--fleet-column min_power_kw=" in file.warnings[0]
    assert fleet(text, columns={"min_power_kw": "Min Power"}).requests[0].min_power_kw == 1.38


def test_a_new_header_is_another_field_only_where_the_file_needs_it(fleet):
    text = rows("energy_kwh,min_power_kw", "9,3.7")
    (old,), (new,) = fleet(text).requests, fleet(text, power_kw=11).requests
    assert (old.power_kw, old.min_power_kw) == (3.7, None)
    assert (new.power_kw, new.min_power_kw) == (11, 3.7)


def test_flags_and_curves_that_come_to_nothing_are_warned_of(fleet, write):
    write("minutes,kw\n0,7\n30,7\n60,3", "curve.csv")
    text = rows("energy_kwh,power_kw,curve", "9,7,curve.csv")
    (unused,) = fleet(text, throttling={"max_pauses": 1}).warnings
    assert "no EV is throttled, so nothing comes of --max-pauses" in unused
    file = fleet(text, throttling={"min_power_kw": 1})
    assert (file.requests[0].curve, "curve that is dropped" in file.warnings[0]) == (None, True)
