"""Units, steps, gaps and daily profiles, on synthetic files."""

import numpy as np
import pytest

from tests.app.inputs.clock import grid, hourly
from valleyfill.errors import InputError
from valleyfill.inputs import TimeOptions, read_series_by_transformer
from valleyfill_core.series import Daily

MIDNIGHT = "2024-03-15T00:00"


def halves(header: str, *values: object, separator: str = ";") -> str:
    rows = [f"15.03.2024 0{n // 2}:{n % 2 * 3}0{separator}{v}" for n, v in enumerate(values)]
    return "\n".join([f"time{separator}{header}", *rows])


@pytest.mark.parametrize(
    ("header", "kw"),
    [
        ("KW", 4),
        ("load_mw", 4000),
        ("Power (W)", 0.004),
        ("kWh", 8),
        ("KWH/hh (per half hour)", 8),
        ("Verbrauch [Wh]", 0.008),
        ("energyMWh", 8000),
        ("Load MWh/h", 4000),
        ("Load of the 5 MW site (kW)", 4),
        ("kilowatt-hours", 8),
    ],
)
def test_the_header_gives_the_unit(series, header, kw):
    assert series(halves(header, 4, 4)).series.values == pytest.approx([kw, kw])


def test_flags_give_the_column_unit_and_scale(series):
    file = series(halves("a;Mean All", "1;2", "1;3"), column="mean_all", unit="kWh", scale=10)
    assert file.series.values.tolist() == [40, 60]


def test_a_unit_flag_against_the_header_wins_with_a_warning(series):
    file = series(halves("MW", 1, 2), unit="kW")
    assert file.series.values.tolist() == [1, 2]
    assert "marked as MW" in file.warnings[0]


@pytest.mark.parametrize(
    ("cells", "values", "warns"),
    [
        (["1.250", "1.5"], [1.25, 1.5], False),
        (["1.250", "1,5"], [1250, 1.5], False),
        (["1,250", "2,500"], [1.25, 2.5], False),
        (["1.250", "0.500"], [1.25, 0.5], False),
        (["1.250", "1.000.000"], [1250, 1e6], False),
        (["1.250", "987"], [1250, 987], True),
        (["1.250", "2.500"], [1.25, 2.5], True),
    ],
)
def test_the_decimal_mark_is_decided_for_the_column(series, cells, values, warns):
    file = series(halves("kw", *cells))
    assert file.series.values.tolist() == values
    assert ["thousands separator" in warning for warning in file.warnings] == [True] * warns


def test_another_column_settles_the_decimal_mark(series):
    file = series(halves("kw;Voltage", "1.250;230,5", "2.500;229,9"))
    assert (file.series.values.tolist(), file.warnings) == ([1250, 2500], [])


def test_prices_are_per_kwh(series):
    file = series(halves("Load (MW);Preis [€/MWh]", "9;-40,5", "9;120"), "prices")
    assert file.series.values == pytest.approx([-0.0405, 0.12])


def test_a_limit_is_in_kw_but_a_target_must_say(series):
    assert series(halves("limit", 5, 6), "limit").series.values.tolist() == [5, 6]
    with pytest.raises(InputError, match=r'as in "solar \(kW\)"'):
        series(halves("solar", 5, 6), "target")


def test_a_meters_running_total_is_differenced(series):
    file = series(halves("Meter reading (kWh)", 1000, 1001, 1003, 1004, 1008))
    assert (file.series.values.tolist(), file.warnings) == ([2, 4, 2, 8], [])


def test_energy_that_only_rises_is_doubted(series):
    assert "running total" in series(hourly(list(range(30)), header="t,kWh")).warnings[0]


def test_a_finer_series_is_averaged_and_a_coarser_one_held(series):
    file = series(halves("kw", 1, 3, 5, 7))
    assert file.on(grid(MIDNIGHT, 2))[0].tolist() == [2, 6]
    assert file.on(grid(MIDNIGHT, 4, minutes=15))[0].tolist() == [1, 1, 3, 3]


def test_a_file_may_change_its_step(series):
    quarters = [f"2024-03-15T{6 + n // 4:02}:{n % 4 * 15:02}Z,1" for n in range(12)]
    file = series("\n".join([hourly([4] * 6, header="time,kWh"), *quarters]))
    values, warnings = file.on(grid(MIDNIGHT, 9))
    assert (values.tolist(), warnings) == ([4] * 9, [])


def test_a_limit_holds_until_its_next_row(series):
    file = series(hourly([9, 8, 7, 6, *[None] * 12, 5, 5]), "limit")
    values, warnings = file.on(grid(MIDNIGHT, 18))
    assert (values.tolist(), warnings) == ([9, 8, 7, *[6] * 13, 5, 5], [])


@pytest.mark.parametrize("hole", [None, "", "n/a", "#DIV/0!", "inf"])
def test_a_short_gap_is_filled_with_a_warning(series, hole):
    file = series(hourly([1, 2, 3, hole, hole, 6, 7, 8]))
    values, (warning,) = file.on(grid(MIDNIGHT, 8))
    assert values.tolist() == [1, 2, 3, 4, 5, 6, 7, 8]
    assert "filled 1 short gap" in warning
    assert "2 h from 2024-03-15T03:00+00:00" in warning
    assert file.on(grid(MIDNIGHT, 3))[1] == []


def test_a_missing_row_does_not_thin_the_energy_before_it(series):
    file = series(hourly([2, 2, 2, None, 2, 2], header="time,kWh"))
    assert file.on(grid(MIDNIGHT, 6))[0].tolist() == [2] * 6


def test_a_short_gap_at_either_end_takes_the_nearest_value(series):
    assert series(hourly(["", 2, 3, ""])).series.values.tolist() == [2, 2, 3, 3]


def test_a_gap_in_a_limit_takes_the_lower_neighbour(series):
    assert series(hourly([9, "", 5]), "limit").series.values.tolist() == [9, 5, 5]


@pytest.mark.parametrize("hole", [None, "-"])
def test_a_long_gap_matters_only_inside_the_horizon(series, hole):
    file = series(hourly([1, 2, 3, hole, hole, hole, 7, 8, 9]))
    with pytest.raises(InputError, match=r"line [45].*3 h from 2024-03-15T03:00.*--start"):
        file.on(grid(MIDNIGHT, 4))
    values, warnings = file.on(grid("2024-03-15T06:00", 3))
    assert (values.tolist(), warnings) == ([7, 8, 9], [])
    assert np.isnan(file.series.on(grid("2024-03-15T03:00", 3))).all()
    assert "no data in 1 gap" in file.warnings[0]


def test_a_horizon_beyond_the_data_names_both(series):
    with pytest.raises(InputError, match=r"covers .*T00:00.*T02:00.*line 4.*runs from .*T03:00"):
        series(hourly([1, 2, "-", "-", "-"])).on(grid(MIDNIGHT, 3))


def test_many_faults_make_one_warning(series):
    (warning,) = series(hourly([1, ""] * 500 + [1])).warnings
    assert "filled 500 short gaps" in warning
    assert warning.endswith("and 497 more")


def test_a_repeated_row_is_left_out_but_a_contradiction_is_refused(series):
    load = hourly([1, 2, 3, 4])
    values, (warning,) = series(load + "\n2024-03-15T01:00Z,2").on(grid(MIDNIGHT, 4))
    assert values.tolist() == [1, 2, 3, 4]
    assert "line 6: repeats line 3" in warning
    with pytest.raises(InputError, match=r"line 6: .* also the time of line 3.*--tz"):
        series(load + "\n2024-03-15T01:00Z,9").on(grid(MIDNIGHT, 4))


def test_a_row_with_an_unreadable_time_is_named(series):
    file = series(hourly([1, 2, 3, 4, 5, 6]).replace("03-15T03", "13-15T03"))
    values, warnings = file.on(grid(MIDNIGHT, 6))
    assert values.tolist() == [1, 2, 3, 4, 5, 6]
    assert 'line 5: "2024-13-15T03:00:00+00:00" is not a date and time' in warnings[1]


def test_labels_that_mark_the_end_need_their_flag(series):
    day = "\n".join(["time,kw", *(f"2024-03-15 {hour:02}:00,{hour}" for hour in range(1, 25))])
    with pytest.raises(InputError, match="--base-labels"):
        series(day)
    assert series(day, labels="end").on(grid(MIDNIGHT, 24))[0].tolist() == list(range(1, 25))
    assert series(day, labels="start").on(grid("2024-03-16T00:00", 1))[0].tolist() == [24]
    assert "--base-labels end" in series(day.replace("15 24:", "16 00:")).warnings[0]


@pytest.mark.parametrize(
    "bands",
    [
        "time,price\n07:00,3\n22:00,1",
        "time,price\n00:00,1\n07:00,3\n22:00,1\n24:00,1",
        "from,to,price\n22:00,07:00,1\n07:00,22:00,3",
        "band,price\n7:00 AM - 10:00 PM,3\n10:00 PM - 7:00 AM,1",
    ],
)
def test_clock_times_make_a_daily_profile(series, bands):
    file = series(bands, "prices")
    values, warnings = file.on(grid("2031-01-01T00:00", 24))
    assert isinstance(file.series, Daily)
    assert (values.tolist(), warnings) == ([1] * 7 + [3] * 15 + [1] * 2, [])


def test_a_daily_profile_must_cover_the_day(series):
    with pytest.raises(InputError, match=r"8 h from 22:00.*must cover the day"):
        series("from,to,price\n06:00,12:00,1\n12:00,22:00,3", "prices")


REGION = """
    transformer,time,kw
    007,2024-03-15T00:00Z,1
    B,2024-03-15T00:00Z,5
    007,2024-03-15T01:00Z,2
    B,2024-03-15T01:00Z,6
    broken,2024-03-15T01:00Z,6
"""


def test_each_transformer_has_its_series_and_fails_alone(write):
    files = read_series_by_transformer(write(REGION), "base", TimeOptions())
    assert list(files) == ["007", "B", "broken"]
    assert files["007"].on(grid(MIDNIGHT, 2))[0].tolist() == [1, 2]
    assert files["B"].on(grid(MIDNIGHT, 2))[0].tolist() == [5, 6]
    with pytest.raises(InputError, match='transformer "broken", line 6: one row'):
        files["broken"].on(grid(MIDNIGHT, 2))


def test_a_limit_for_each_transformer_needs_no_times(write):
    files = read_series_by_transformer(
        write("transformer,kw\nA,400\nB,250"), "limit", TimeOptions()
    )
    assert files["B"].on(grid(MIDNIGHT, 30))[0] == pytest.approx([250] * 30)


def test_a_plain_read_does_not_mix_transformers(series):
    with pytest.raises(InputError, match=r"holds 3 transformers.*valleyfill region"):
        series(REGION)


@pytest.mark.parametrize("names", [["T0075", "T0001"], ["#1", "#2"]])
def test_a_transformer_s_name_is_neither_a_time_nor_a_remark(write, names):
    text = "transformer,kw\n" + "".join(f"{name},400\n" for name in names)
    files = read_series_by_transformer(write(text), "limit", TimeOptions())
    assert {name: set(file.series.values) for name, file in files.items()} == {
        name: {400} for name in names
    }
