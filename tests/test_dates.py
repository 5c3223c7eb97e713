"""Cohorts from dates. All data are simulated or made up."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from prevalent_pairwise import Cohort, DataError

pytestmark = pytest.mark.filterwarnings("ignore::prevalent_pairwise.ExclusionWarning", "error::RuntimeWarning")

DATA = Path(__file__).parent / "data"
FIELDS = {
    "birth": ("p34", "p52"),
    "entry": "p53_i0",
    "onset": "p40005_i0",
    "death": "p40000_i0",
    "end": ["p191", "2021-03-31"],
    "id": "eid",
}
EVENTS = ["p53_i0", "p40005_i0", "p40000_i0", "p191"]
LAYOUTS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%d-%b-%Y", "%B %d, %Y", "%Y%m%d"]
LAYOUTS += ["%Y-%m-%dT09:30:00+01:00", "%m/%d/%Y 9:30 PM", "%d%b%Y:00:00:00"]


@pytest.fixture
def extract():
    return pd.read_csv(DATA / "extract.csv")


def age_on(date, born="1950-03-15"):
    return (datetime.date.fromisoformat(date) - datetime.date.fromisoformat(born)).days / 365.25


def assert_matches_clean_ages(cohort):
    ages = pd.read_csv(DATA / "ages.csv")
    assert list(cohort.ids) == [str(eid) for eid in ages["eid"]]
    seen = cohort.outcomes
    onset = np.where(seen.onset, seen.healthy_until, np.nan)
    ours = np.column_stack([seen.entry, onset, seen.exit, seen.death | seen.death_after_onset])
    np.testing.assert_allclose(ours, ages[["age_recruited", "age_diagnosed", "age_last_seen", "died"]], atol=1e-6)


def two_people(options=None, **cells):
    """A cohort of someone with these cells and someone unremarkable, both born on 1950-03-15 unless stated."""
    plain = {"born": "1950-03-15", "in": "2008-05-06", "ill": None, "dead": None, "lost": None}
    roles = {"birth": "born", "entry": "in", "onset": "ill", "death": "dead", "end": ["lost", "2021-03-31"]}
    return Cohort.from_dates(pd.DataFrame([plain | cells, plain]), **roles | (options or {}))


def rewritten(extract, write):
    return extract.assign(**{name: write(pd.to_datetime(extract[name])) for name in EVENTS})


def test_the_extract_gives_the_clean_ages(extract):
    cohort = Cohort.from_dates(extract, **FIELDS)
    assert_matches_clean_ages(cohort)
    assert cohort.outcomes.closing[0] == pytest.approx(age_on("2021-03-31", born="1943-11-15"))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_dates_as_text(extract, layout):
    assert_matches_clean_ages(Cohort.from_dates(rewritten(extract, lambda dates: dates.dt.strftime(layout)), **FIELDS))


@pytest.mark.parametrize(
    "write",
    [
        lambda dates: dates + pd.Timedelta(hours=23),
        lambda dates: dates.dt.tz_localize("Asia/Tokyo"),
        lambda dates: dates.dt.date,
        lambda dates: dates.astype("date32[pyarrow]"),
        lambda dates: dates.astype("timestamp[s][pyarrow]"),
        lambda dates: (dates - pd.Timestamp("1899-12-30")).dt.days + 0.75,
        lambda dates: (dates - pd.Timestamp("1899-12-30")).dt.days.astype(str),
        lambda dates: pd.to_numeric(dates.dt.strftime("%Y%m%d")),
    ],
)
def test_dates_as_other_types(extract, write):
    assert_matches_clean_ages(Cohort.from_dates(rewritten(extract, write), **FIELDS))


def test_forms_of_birth(extract):
    born = pd.to_datetime(extract["p34"].astype(str) + extract["p52"] + "15", format="%Y%B%d")
    for month in (born.dt.month, born.dt.strftime("%m"), born.dt.strftime("%b").str.upper()):
        assert_matches_clean_ages(Cohort.from_dates(extract.assign(p52=month), **FIELDS))
    for date in (born, born.dt.strftime("%Y-%m"), born.dt.strftime("%b %Y"), born.dt.strftime("%d/%m/%Y")):
        assert_matches_clean_ages(Cohort.from_dates(extract.assign(born=date), **FIELDS | {"birth": "born"}))
    by_year = Cohort.from_dates(extract, **FIELDS | {"birth": "p34"})
    assert by_year.outcomes.entry[0] == pytest.approx(age_on("2010-04-16", born="1943-07-01"))


@pytest.mark.parametrize(
    "end", ["31/03/2021", "31Mar2021", datetime.date(2021, 3, 31), pd.Timestamp("2021-03-31"), "closes", " CLOSES"]
)
def test_forms_of_end(extract, end):
    assert_matches_clean_ages(Cohort.from_dates(extract.assign(closes="2021-03-31"), **FIELDS | {"end": (end, "p191")}))


def test_the_earliest_diagnosis_counts(extract):
    later = pd.to_datetime(extract["p40005_i0"]) + pd.Timedelta(days=400)
    odd = extract.index % 2 == 1
    table = extract.assign(a=extract["p40005_i0"].where(odd), b=later, c=extract["p40005_i0"].where(~odd))
    assert_matches_clean_ages(Cohort.from_dates(table, **FIELDS | {"onset": ["a", "b", "c"]}))


def test_the_edge_rows(extract):
    table = pd.concat([extract, pd.read_csv(DATA / "extract_edge_rows.csv")])
    with pytest.raises(DataError, match="death before recruitment: eid 2000009\n.*onset after death: eid 2000010"):
        Cohort.from_dates(table, **FIELDS)
    cohort = Cohort.from_dates(table, **FIELDS, on_invalid="drop")
    assert dict(cohort.excluded.to_numpy()) == {
        **dict.fromkeys(["2000001", "2000002", "2000003"], "onset age unknown"),
        "2000007": "no follow-up",
        "2000009": "death before recruitment",
        "2000010": "onset after death",
    }
    assert list(cohort.ids[600:]) == ["2000004", "2000005", "2000006", "2000008"]
    seen = cohort.outcomes.take(np.arange(600, 604))
    assert seen.prevalent.tolist() == [True, False, False, False]
    assert seen.incident.tolist() == seen.death_after_onset.tolist() == [False, True, False, False]
    assert seen.censored.tolist() == [False, False, True, True]
    assert seen.healthy_until[1] == seen.exit[1] == age_on("2015-02-11")
    assert seen.exit[2] == age_on("2021-03-31")


@pytest.mark.parametrize(
    "code",
    [
        *["1900-01-01", "1901-01-01", "1902-02-02", "1903-03-03", "1909-09-09", "2037-07-07"],
        *["02/02/1902", "07Jul2037", 1, 367, 50228, -1, "-3", "Do not know", "Date is unknown"],
        "Code has event date matching participant's date of birth",
    ],
)
def test_a_placeholder_is_never_a_control(code):
    assert two_people(ill=code).excluded.to_dict("list") == {"id": [0], "reason": ["onset age unknown"]}


def test_a_placeholder_among_several_diagnoses_may_be_the_earliest():
    cohort = two_people({"onset": ["ill", "other"]}, ill="2012-01-01", other="1900-01-01")
    assert list(cohort.excluded["reason"]) == ["onset age unknown"]


def test_onset_known_to_the_year():
    assert two_people(ill=2005).outcomes.healthy_until[0] == age_on("2005-07-01")
    assert two_people(ill=2005.25).outcomes.healthy_until[0] == age_on("2005-04-02")
    assert two_people(ill=2012, dead="2012-01-01").outcomes.healthy_until[0] == age_on("2012-01-01")
    assert two_people(ill=1950, born="1950-10-01").outcomes.healthy_until[0] == 0
    assert list(two_people(ill=2021).excluded["reason"]) == ["onset age unknown"]
    assert two_people(ill=2021, lost="2020-12-31").outcomes.censored.all()


def test_the_order_of_day_and_month():
    unclear = {"ill": "06/05/2012"}
    may, june = age_on("2012-05-06"), age_on("2012-06-05")
    with pytest.raises(DataError, match="'ill', such as '06/05/2012', could be day-first or month-first.*date_order"):
        two_people(**unclear)
    assert two_people({"date_order": "day-first"}, **unclear).outcomes.healthy_until[0] == may
    assert two_people({"date_order": "month-first"}, **unclear).outcomes.healthy_until[0] == june
    assert two_people(**unclear, born="15/03/1950").outcomes.healthy_until[0] == may
    assert two_people(**unclear, born="03/15/1950").outcomes.healthy_until[0] == june
    with pytest.raises(DataError, match="could be day-first or month-first"):
        two_people(**unclear, born="15/03/1950", dead="12/25/2015")
    with pytest.raises(DataError, match="could be day-first or month-first"):
        two_people({"end": "01/03/2021"}, born="15/03/1950")
    with pytest.raises(DataError, match="month-first dates, but has '15/03/1950'"):
        two_people({"date_order": "month-first"}, born="15/03/1950")


def test_a_column_in_two_orders_is_refused(extract):
    table = rewritten(extract, lambda dates: dates.dt.strftime("%d/%m/%Y"))
    table.loc[0, "p53_i0"] = "04/16/2010"
    with pytest.raises(DataError, match="one order, but has '04/16/2010' at eid 1002814"):
        Cohort.from_dates(table, **FIELDS)


@pytest.mark.parametrize(
    "cell", ["pending", "today", "2012-02-30", "06/05/12", "06-May-12", 55, 0, "9999-12-31", "<2012", "2012-05-06?"]
)
def test_what_is_no_date_is_an_error(cell):
    with pytest.raises(DataError, match="'ill' should hold dates.*row 0"):
        two_people({"on_invalid": "drop"}, ill=cell)


@pytest.mark.parametrize(
    ("options", "cells", "message"),
    [
        ({}, {"born": None}, "birth date is missing"),
        ({}, {"born": "1900-01-01"}, "birth date is missing or unknown"),
        ({}, {"born": "2009-01-01"}, "recruitment before birth"),
        ({}, {"born": "1850-01-01"}, "past age 125"),
        ({}, {"ill": "1949-01-01"}, "onset before birth"),
        ({}, {"dead": "1900-01-01"}, "death date is unknown"),
        ({}, {"in": "2008"}, "full dates"),
        ({"end": "lost"}, {}, "end of follow-up is missing"),
        ({"end": "losst"}, {}, "neither a column nor a full date.*Did you mean 'lost'"),
        ({"end": "2021"}, {}, "neither a column nor a full date"),
        ({"onset": []}, {}, "onset needs at least one column"),
        ({"date_order": "dayfirst"}, {}, "Did you mean 'day-first'"),
    ],
)
def test_faults_are_named(options, cells, message):
    with pytest.raises(DataError, match=message):
        two_people(options, **cells)


def test_an_end_left_empty_for_the_dead_gives_no_closing_ages(extract):
    last_contact = extract["p191"].fillna("2021-03-31").where(extract["p40000_i0"].isna())
    cohort = Cohort.from_dates(extract.assign(seen=last_contact), **FIELDS | {"end": "seen"})
    assert cohort.outcomes.closing is None
    assert_matches_clean_ages(cohort)


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(
    st.lists(st.dates(datetime.date(1951, 1, 1), datetime.date(2021, 3, 31)), min_size=1, max_size=4),
    st.sampled_from(LAYOUTS),
)
def test_a_date_is_read_rightly_or_asked_about(dates, layout):
    cells = [date.strftime(layout) for date in dates]
    table = pd.DataFrame({"born": "1950-03-15", "in": "2008-05-06", "ill": cells, "dead": None})
    roles = "born", "in", "ill", "dead", "2021-03-31"
    undecided = all(date.day <= 12 for date in dates) and any(date.day != date.month for date in dates)
    if undecided and layout[:2] in ("%d", "%m") and "%b" not in layout:
        with pytest.raises(DataError, match="date_order"):
            Cohort.from_dates(table, *roles)
    else:
        onsets = Cohort.from_dates(table, *roles).outcomes.healthy_until
        assert onsets.tolist() == [age_on(date.isoformat()) for date in dates]


def test_a_missing_month_of_birth(extract):
    some = Cohort.from_dates(extract.assign(p52=extract["p52"].mask(extract.index == 0)), **FIELDS)
    assert some.outcomes.entry[0] == pytest.approx(age_on("2010-04-16", born="1943-07-01"))
    with pytest.raises(DataError, match="'p52' has no months"):
        Cohort.from_dates(extract.assign(p52=None), **FIELDS)
