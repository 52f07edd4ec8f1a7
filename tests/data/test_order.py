"""The time order of a series, whatever the spelling of its dates."""

import numpy as np
import pandas as pd
import pytest

import simest
from simest._data.prepare import prepare
from simest.exceptions import DataWarning

NOBS = 96
POSITIONS = np.arange(NOBS, dtype=float)
# Both cross a century, where two digits of a year are at their worst.
MONTHS = pd.date_range("1995-04-01", periods=NOBS, freq="MS")
QUARTERS = pd.period_range("1988Q3", periods=NOBS, freq="Q")
DAYS = pd.bdate_range("1999-11-03", periods=NOBS)
HOURS = pd.date_range("2021-03-27 05:30", periods=NOBS, freq="h")

# Labels that allow one order only, so that even shuffled rows can be sorted.
CLEAR = {
    "April 1995": MONTHS.strftime("%B %Y"),
    "199504 as text": MONTHS.strftime("%Y%m"),
    "199504": MONTHS.strftime("%Y%m").astype(int),
    "1995m4": pd.Index([f"{date.year}m{date.month}" for date in MONTHS]),
    "04/1995": MONTHS.strftime("%m/%Y"),
    "Q3 1988": QUARTERS.strftime("Q%q %Y"),
    "1988:3": QUARTERS.strftime("%Y:%q"),
    "19883": QUARTERS.strftime("%Y%q").astype(int),
    "1988.5": pd.Index(QUARTERS.year + (QUARTERS.quarter - 1) / 4),
    "03nov1999": DAYS.strftime("%d%b%Y").str.lower(),
    "Wed, 03 Nov 1999": DAYS.strftime("%a, %d %b %Y"),
    "03.11.1999": DAYS.strftime("%d.%m.%Y"),
    "11/3/1999": pd.Index([f"{date.month}/{date.day}/{date.year}" for date in DAYS]),
    "19991103": DAYS.strftime("%Y%m%d").astype(int),
    "a clock of twelve hours": HOURS.strftime("%m/%d/%Y %I:%M %p"),
    "a change to summer time": HOURS.tz_localize("UTC").tz_convert("Europe/Paris"),
    "time spans": MONTHS - MONTHS[0],
    "Arrow timestamps": pd.Index(MONTHS.as_unit("ns"), dtype="timestamp[ns][pyarrow]"),
    "Arrow dates": pd.Index(DAYS.date, dtype="date32[pyarrow]"),
    "categories": pd.CategoricalIndex(MONTHS.strftime("%b %Y")),
    "a count named month": pd.Index(np.arange(NOBS) + 423, name="month"),
    "year, month, day": pd.MultiIndex.from_arrays([DAYS.year, DAYS.month, DAYS.day]),
    "year, month's name": pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.strftime("%B")]),
    "quarter, year": pd.MultiIndex.from_arrays([QUARTERS.quarter, QUARTERS.year], names=["quarter", "year"]),
    "date, hour": pd.MultiIndex.from_arrays([HOURS.normalize(), HOURS.hour], names=["date", "hour"]),
    "one country, date": pd.MultiIndex.from_product([["France"], MONTHS]),
}
# Labels with several readings, of which the rows' own order singles one out.
OPEN = {
    "Apr-95": MONTHS.strftime("%b-%y"),
    "Jan-01": pd.date_range("2001", periods=NOBS, freq="MS").strftime("%b-%y"),
    "04/01/95": MONTHS.strftime("%m/%d/%y"),
    "01/04/1995": MONTHS.strftime("%d/%m/%Y"),
    "03-Nov-99": DAYS.strftime("%d-%b-%y"),
    "88Q3": QUARTERS.strftime("%yQ%q"),
}
SPELLINGS = CLEAR | OPEN


def read(index, rows=slice(None), **options):
    return prepare(pd.Series(POSITIONS, index).iloc[rows], dynamic=True, **options)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_series_in_order_is_left_alone_and_a_falling_one_is_turned(spelling):
    sample = read(SPELLINGS[spelling])
    np.testing.assert_array_equal(sample.endog, POSITIONS)
    assert sample.notes == ()
    with pytest.warns(DataWarning, match="sorted from oldest to newest"):
        np.testing.assert_array_equal(read(SPELLINGS[spelling], slice(None, None, -1)).endog, POSITIONS)


@pytest.mark.parametrize("spelling", CLEAR)
def test_shuffled_rows_are_sorted(spelling):
    with pytest.warns(DataWarning, match="sorted from oldest to newest"):
        sample = read(CLEAR[spelling], np.random.default_rng(0).permutation(NOBS))
    np.testing.assert_array_equal(sample.endog, POSITIONS)


@pytest.mark.parametrize("labels", [OPEN["Jan-01"], pd.date_range("2003-01-01", periods=NOBS).strftime("%y/%m/%d")])
def test_shuffled_labels_with_two_readings_are_refused(labels):
    with pytest.raises(ValueError, match=r"more than one way.*to_datetime"):
        read(labels, np.random.default_rng(0).permutation(NOBS))


@pytest.mark.parametrize(
    "labels",
    [np.arange(NOBS) + 423, np.arange(NOBS) * 7 + 36_526, [f"t{i}" for i in range(NOBS)]],
    ids=["Stata's months", "Excel's days", "t0"],
)
def test_falling_labels_that_may_be_no_dates_are_kept_with_a_warning_or_sorted_by_time(labels):
    backwards = slice(None, None, -1)
    with pytest.warns(DataWarning, match=r"left as they are.*time="):
        np.testing.assert_array_equal(read(labels, backwards).endog, POSITIONS[backwards])
    np.testing.assert_array_equal(read(labels, backwards, time=labels[backwards]).endog, POSITIONS)


@pytest.mark.parametrize(
    "labels",
    [
        np.arange(NOBS) % 48,
        pd.Index(MONTHS.month, name="month"),
        MONTHS.strftime("%b"),
        DAYS.strftime("%d %b"),
        pd.MultiIndex.from_product([[2001, 2002], range(1, 49)]),
        pd.MultiIndex.from_product([range(8), range(12)], names=["day", "slot"]),
    ],
    ids=["after concat", "months", "their names", "days into January", "year, day", "day, slot"],
)
def test_labels_that_start_again_leave_one_series_as_it_is(labels):
    sample = read(labels)
    np.testing.assert_array_equal(sample.endog, POSITIONS)
    assert sample.is_series
    assert sample.notes == ()


@pytest.mark.parametrize(
    "labels",
    [pd.Index(np.arange(NOBS, 0, -1), name="days_to_maturity"), MONTHS.strftime("%b")[::-1]],
    ids=["a countdown", "months without years"],
)
def test_falling_labels_that_may_be_in_order_are_not_turned(labels):
    with pytest.warns(DataWarning, match="left as they are"):
        np.testing.assert_array_equal(read(labels).endog, POSITIONS)


def test_falling_seasons_are_not_passed_in_silence():
    labels = [f"{season} {year}" for year in range(1980, 2004) for season in ("Spring", "Summer", "Autumn", "Winter")]
    assert read(labels).notes == ()
    with pytest.warns(DataWarning, match="not in rising order"):
        read(labels, slice(None, None, -1))


def test_time_may_be_a_column_or_several():
    table = pd.DataFrame({"y": POSITIONS, "when": DAYS, "year": MONTHS.year, "month": MONTHS.month})
    table = table.sample(frac=1, random_state=0)
    np.testing.assert_array_equal(prepare(table[["when", "y"]], time="when", dynamic=True).endog.ravel(), POSITIONS)
    np.testing.assert_array_equal(prepare(table["y"], time=table[["year", "month"]], dynamic=True).endog, POSITIONS)


@pytest.mark.parametrize(
    ("time", "dynamic", "cause"),
    [
        (POSITIONS // 2, True, "time repeats 0"),
        (np.where(POSITIONS == 5, np.nan, POSITIONS), True, "missing in row 5"),
        (["early", "late"] * (NOBS // 2), True, "cannot be read as times"),
        (POSITIONS[1:], True, "time has 95 rows"),
        ("date", True, "time names 'date'"),
        (POSITIONS, False, "does not apply to independent rows"),
    ],
)
def test_a_time_that_gives_no_order_is_refused(time, dynamic, cause):
    with pytest.raises(ValueError, match=cause):
        prepare(POSITIONS, time=time, dynamic=dynamic)


def test_independent_rows_are_never_sorted():
    np.testing.assert_array_equal(prepare(pd.Series(POSITIONS, MONTHS[::-1])).endog, POSITIONS)


def test_a_fit_does_not_depend_on_the_spelling_and_its_summary_says_what_was_done():
    model = simest.models.ARMA(1, 1)
    y = model.generate({"const": 1.0, "ar.L1": 0.6, "ma.L1": 0.3, "sigma2": 1.0}, NOBS, seed=0)
    expected = simest.IndirectInference(y, model, seed=1).fit()
    for labels in SPELLINGS.values():
        newest_first = pd.Series(y, labels).iloc[::-1]
        with pytest.warns(DataWarning, match="sorted"):
            results = simest.IndirectInference(newest_first, model, seed=1).fit()
        pd.testing.assert_frame_equal(results.to_frame(), expected.to_frame())
        assert "sorted from oldest to newest" in " ".join(results.summary().notes)
    shorter = simest.IndirectInference(np.append(np.nan, y), model, missing="drop", seed=1).fit()
    assert "1 of 97 rows had missing values, and were dropped." in shorter.summary().notes
