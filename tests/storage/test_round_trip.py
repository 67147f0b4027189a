"""Whatever the classes accept comes back equal, and `save` replaces nothing with a file that would not."""

import datetime as dt
import enum
import io
import pickle
import uuid
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from dateutil import relativedelta, tz
from pandas.tseries.holiday import USFederalHolidayCalendar
from samples import assert_same_regions, last_value, long_backtest, regression, series

import conformal_ellipsoids as ce
from conformal_ellipsoids.storage import archive, values
from conformal_ellipsoids.storage.comparison import is_same

SUNDAY_TO_THURSDAY = np.busdaycalendar("1111001", ["2021-02-14", "2021-03-01"])
STEPS = [
    pd.Timedelta("15min"),
    dt.timedelta(hours=6),
    pd.offsets.CustomBusinessDay(calendar=SUNDAY_TO_THURSDAY),
    pd.offsets.CustomBusinessDay(weekmask="Mon Wed Sat", holidays=["2021-02-15"]),
    pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar()),
    pd.offsets.BusinessHour(start=["08:00", "13:30"], end=["12:00", "17:30"]),
    pd.offsets.CustomBusinessHour(calendar=SUNDAY_TO_THURSDAY, start="10:00"),
    pd.offsets.CustomBusinessMonthEnd(calendar=SUNDAY_TO_THURSDAY),
    pd.offsets.WeekOfMonth(week=2, weekday=4),
    pd.offsets.SemiMonthEnd(day_of_month=20),
    pd.offsets.MonthEnd(2, normalize=True),
    pd.DateOffset(months=1),
]
ZONES = [
    None,
    "UTC",
    "Europe/Berlin",
    ZoneInfo("Asia/Tehran"),
    tz.tzutc(),
    tz.tzoffset(None, 3600),
    dt.timezone(dt.timedelta(hours=5, minutes=45)),
]
LABELS = {
    "text": lambda i: f"s\N{EN DASH}{i}",
    "tuple": lambda i: ("shop", np.int64(i)),
    "small integer": np.uint8,
    "single": lambda i: np.float32(i / 10),
    "huge": lambda i: 2**70 + i,
    "bytes": lambda i: bytes([i, 255]),
    "uuid": lambda i: uuid.UUID(int=i),
    "decimal": lambda i: Decimal(i) / 10,
    "date": lambda i: dt.date(2020, 1, 1 + i),
    "clock": lambda i: dt.time(i, 30),
    "duration": lambda i: pd.Timedelta(hours=i),
    "period": lambda i: pd.Period("2020-01") + i,
}
ODD_VALUES = [
    Path("shops/north.csv"),
    pd.DateOffset(days=1, weekday=relativedelta.FR(1)),
    pd.offsets.FY5253Quarter(weekday=5, startingMonth=1, variation="last"),
    pd.Timestamp("2021-07-01", tz="Europe/Berlin").to_pydatetime(),
    *(None, pd.NA, pd.NaT, np.nan, -np.inf, (1, (pd.NA, "a")), frozenset({1}), range(2, 9, 3), Fraction(1, 3), 1 + 2j),
    *(np.float16(0.1), np.float32(0.9), np.longdouble(1) / 3, np.uint64(2**64 - 1), np.bool_(True), np.str_("a")),
    *(np.timedelta64(15, "m"), np.datetime64("2020-01"), np.datetime64("NaT", "s"), pd.Timedelta(1, "ns")),
    *(dt.date(1, 1, 1), dt.datetime(2021, 10, 31, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Berlin"))),
    *(pd.Interval(pd.Timestamp("2020"), pd.Timestamp("2021")), pd.offsets.BusinessDay(offset=dt.timedelta(hours=2))),
]


def columns_of_every_dtype(numbers):
    """Return columns that follow these whole numbers. Where a dtype can, it has a missing value for each 0."""
    known = pd.Series(numbers).where(numbers > 0)
    text = known.map("v{:.0f}".format, na_action="ignore")
    durations = pd.to_timedelta(known, "h")
    times = pd.Timestamp("2020-01-01") + durations
    columns = {dtype: known.astype(dtype) for dtype in ("Int8", "UInt64", "Float32", "float16", "Sparse[float]")}
    columns |= {dtype: text.astype(dtype) for dtype in ("string", "string[pyarrow]", "category", "object")}
    columns |= {
        "inferred text": text,
        "large Int64": known.astype("Int64") + 2**60,
        "boolean": known.astype("Int8") > 1,
        "ordered": pd.Categorical(text, ["v3", "v2", "v1", "unused"], ordered=True),
        "bins": pd.cut(known, [0, 2, 9]),
        "intervals": pd.arrays.IntervalArray.from_arrays(known, known + 1),
        "durations": durations.dt.as_unit("s"),
        "times": times,
        "zoned": times.dt.tz_localize("Asia/Tokyo"),
        "periods": times.dt.to_period("h"),
        "dates": times.dt.date,
        "times as objects": times.astype(object),
        "complex": numbers * 1j,
    }
    in_arrow = [pa.array(known), pa.array(text), pa.array(durations), pa.array(columns["zoned"])]
    in_arrow += [pa.array(times).cast(pa.date32(), safe=False), pa.array(text).dictionary_encode()]
    in_arrow += [pa.array([Decimal(int(n)) for n in numbers]), pa.array([[n, n] for n in numbers])]
    columns |= {f"arrow {array.type}": pd.arrays.ArrowExtensionArray(array) for array in in_arrow}
    return pd.DataFrame(columns)


def through_a_file(value):
    file = io.BytesIO()
    archive.write(file, "any", values.Section(value=value))
    read = archive.read(file, "file")[2]["value"]
    assert is_same(value, read)
    return read


@pytest.mark.parametrize("value", [*ODD_VALUES, *STEPS, *(label(3) for label in LABELS.values())], ids=repr)
def test_a_scalar_keeps_its_type_and_value(value):
    (read,) = through_a_file([value])
    assert type(read) is type(value)
    assert repr(read) == repr(value)


@pytest.mark.parametrize("n_rows", [0, 8])
def test_a_table_keeps_each_dtype_in_its_columns_and_in_its_index(n_rows):
    table = columns_of_every_dtype(np.arange(8) % 4)[:n_rows]
    pd.testing.assert_frame_equal(through_a_file(table), table, check_exact=True)
    for name in table.columns.drop("float16"):  # which no index holds
        index = pd.Index(table[name], dtype=table[name].dtype)
        pd.testing.assert_index_equal(through_a_file(index), index, exact=True)
    levels = pd.MultiIndex.from_frame(table[["Int8", "ordered", "zoned", "object"]])
    pd.testing.assert_index_equal(through_a_file(levels), levels, exact=True)


@pytest.mark.parametrize("zone", [*ZONES, tz.tzlocal()], ids=str)
def test_times_keep_their_zone(zone):
    times = pd.date_range("2021-01-01", periods=12, freq="30D", tz="UTC").tz_convert(zone)
    pd.testing.assert_index_equal(through_a_file(times), times, exact=True)


@pytest.mark.parametrize("seed", [np.random.RandomState(1), np.random.Generator(np.random.Philox(1))], ids=type)
def test_a_generator_as_the_seed_comes_back_where_it_stood(seed, tmp_path):
    _, y, predictions = regression(80)
    calibrator = ce.EllipsoidCalibrator(scale=None, random_state=seed).conformalize(y, predictions)
    calibrator.save(tmp_path / "state")
    loaded = ce.load(tmp_path / "state")
    regions = [each.conformalize(y, predictions).predict_region(predictions) for each in (loaded, calibrator)]
    assert_same_regions(*regions, rtol=0)
    assert loaded.random_state.random() == seed.random()


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_series(rng, n_rows, n_series):
    """Return a wide frame with odd labels and times, and its step."""
    step = pick(rng, STEPS)
    times = pd.date_range("2021-01-04 10:00", periods=n_rows, freq=step)
    if isinstance(step, dt.timedelta):
        times = pd.date_range(times[0], periods=n_rows, freq=step, tz=pick(rng, ZONES))
    label = pick(rng, list(LABELS.values()))
    names = pd.Index([label(i) for i in range(n_series)], tupleize_cols=False)
    return pd.DataFrame(50 + rng.normal(size=(n_rows, n_series)).cumsum(axis=0), times, names), step


def random_options(rng):
    level = pick(rng, [0.8, np.float32(0.8), np.float64(0.75)])
    seed = pick(rng, [np.int32(3), np.random.RandomState(3), np.random.default_rng(3)])
    return {"confidence_level": level, "random_state": seed, "scale": None}


def with_covariates(history, horizon, X):
    """A model that tells each covariate's dtype and missing values."""
    signs = sum(len(str(dtype)) for dtype in X.dtypes) + X.isna().sum(axis=1).to_numpy()[-horizon:]
    return last_value(history, horizon) + signs[:, None] / 1000


def split_case(rng, is_wrapper):
    y, _ = random_series(rng, 90, 2)
    X = columns_of_every_dtype(rng.integers(4, size=90))[["Int8", "string", "ordered", "boolean"]].set_axis(y.index)
    groups = pd.Series([*map(pick(rng, list(LABELS.values())), [0, 1])] * 45, y.index)
    options = random_options(rng) | {"scale": pick(rng, ["auto", None])}

    def model(features):
        return y.loc[features.index].round(-1)

    if is_wrapper:
        regressor = ce.EllipsoidRegressor(model, **options).conformalize(X, y, groups=groups)
        return regressor, model, lambda each: each.predict_region(X[:4], groups=groups[:4])
    calibrator = ce.EllipsoidCalibrator(**options).conformalize(y, model(X), X, groups=groups)
    return calibrator, None, lambda each: each.predict_region(model(X[:4]), X[:4], groups=groups[:4])


def online_case(rng, is_wrapper):
    y, step = random_series(rng, 46, 2)
    options = random_options(rng) | {"freq": step, "adaptive": pick(rng, [True, np.False_])}
    if is_wrapper:
        X = columns_of_every_dtype(rng.integers(1, 4, size=46)).sample(6, axis=1, random_state=rng).set_axis(y.index)
        forecaster = ce.EllipsoidForecaster(with_covariates, np.int16(2), **options).conformalize(y[:40], 1, X[:42])
        return forecaster, with_covariates, lambda each: each.update(y[40:44], X[40:]).predict_region()
    forecasts = np.repeat(y.to_numpy()[:, None], 2, axis=1)
    calibrator = ce.OnlineCalibrator(**options).conformalize(y[1:40], forecasts[:39])
    return calibrator, None, lambda each: each.update(y[40:44]).predict_region(forecasts[43])


def panel_case(rng, is_wrapper):
    y, step = random_series(rng, 24, 10)
    options = random_options(rng) | {"freq": step, "groups": "shelf"}
    shelves = [*map(pick(rng, list(LABELS.values())), [0, 1])] * 5
    frame = pd.DataFrame({"unique_id": y.columns.repeat(24), "ds": y.index[np.tile(np.arange(24), 10)]})
    frame = frame.assign(y=y.to_numpy().T.ravel(), shelf=pd.Series(shelves).repeat(24).to_numpy())
    past, later = frame[frame["ds"] < y.index[20]], frame[frame["ds"] >= y.index[20]]
    if is_wrapper:
        X = columns_of_every_dtype(rng.integers(4, size=240)).sample(6, axis=1, random_state=rng)
        forecaster = ce.PanelForecaster(with_covariates, 2, **options).conformalize(past.join(X), 10)
        return forecaster, with_covariates, lambda each: each.backtest(later.join(X)).regions
    windows = long_backtest(y[9:].set_axis(range(10), axis=1), 2, 2)
    windows["unique_id"] = y.columns[windows["unique_id"]]
    calibrator = ce.PanelCalibrator(**options).conformalize(windows[windows["ds"] < y.index[20]], past)
    return calibrator, None, lambda each: each.backtest(windows[windows["ds"] >= y.index[20]]).regions


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_wrapper", [False, True])
@pytest.mark.parametrize("case", [split_case, online_case, panel_case])
def test_a_reloaded_object_goes_on_as_one_that_was_never_saved(case, is_wrapper, seed, tmp_path):
    original, model, use = case(np.random.default_rng([seed, is_wrapper]), is_wrapper)
    original.save(tmp_path / "state")
    loaded = ce.load(tmp_path / "state", model)
    assert is_same(original.get_params(deep=False), loaded.get_params(deep=False))
    found, expected = use(loaded), use(original)
    assert_same_regions(found, expected, rtol=0)
    pd.testing.assert_frame_equal(found.bands(), expected.bands(), check_exact=True)


def test_a_panel_with_tuples_as_ids_goes_on_after_loading(tmp_path, monkeypatch):
    for name in set(LABELS) - {"tuple"}:
        monkeypatch.delitem(LABELS, name)
    test_a_reloaded_object_goes_on_as_one_that_was_never_saved(panel_case, False, 0, tmp_path)


@pytest.mark.parametrize(
    ("step", "freq"), [("15min", np.timedelta64(15, "m")), (STEPS[2], None), (STEPS[2], STEPS[2]), (STEPS[7], None)]
)
def test_a_step_from_numpy_goes_on_after_loading_and_after_pickling(step, freq, tmp_path):
    y = series(45, freq=step)
    forecaster = ce.EllipsoidForecaster(last_value, 5, scale=None, freq=freq).conformalize(y[:40], 1)
    forecaster.save(tmp_path / "state")
    for restored in (ce.load(tmp_path / "state", last_value), pickle.loads(pickle.dumps(forecaster))):
        assert list(restored.predict_region().bands()["time"].unique()) == list(y.index[40:])


@pytest.fixture
def refusal(tmp_path):
    """Return a check that saving a forecaster on this series is refused with a message, and leaves the old file."""

    def check(y, message):
        path = tmp_path / "state"
        path.write_text("old")
        forecaster = ce.EllipsoidForecaster(last_value, 2, scale=None).conformalize(y, 1)
        with pytest.raises(ValueError, match=message):
            forecaster.save(path)
        assert path.read_text() == "old"
        assert list(tmp_path.iterdir()) == [path]

    return check


def test_a_file_that_would_come_back_changed_replaces_nothing(refusal, monkeypatch):
    monkeypatch.setitem(values.BUILDERS, "calendar", lambda weekmask, holidays: np.busdaycalendar(holidays=holidays))
    refusal(series(40, freq=STEPS[2]), "online.timeline.step would not read back the same. Nothing was written")


def test_a_file_that_would_not_open_replaces_nothing(refusal, monkeypatch):
    monkeypatch.delitem(values.BUILDERS, "offset")
    refusal(series(40), "load could not open it.*Nothing was written")


def test_a_label_that_needs_its_own_code_is_refused_with_a_remedy(refusal):
    refusal(series(40).set_axis(list(enum.Enum("Shop", "a b c")), axis=1), "A Shop cannot be saved.*pickle the object")


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (None, np.nan),
        (pd.NA, pd.NaT),
        ((1, 2), [1, 2]),
        (np.float32([1]), np.float64([1])),
        (pd.Index([1], name="a"), pd.Index([1])),
        (pd.Index([1], dtype="Int64"), pd.Index([1])),
        (pd.Categorical(["a"], ["a", "b"]), pd.Categorical(["a"], ["b", "a"])),
        (pd.DatetimeIndex(["2020"], tz="Europe/London"), pd.DatetimeIndex(["2020"], tz="UTC")),
        (pd.offsets.CDay(calendar=np.busdaycalendar("1111001")), pd.offsets.CDay()),
        (np.random.default_rng(0), np.random.default_rng(1)),
    ],
)
def test_the_check_tells_apart_values_that_look_alike(one, other):
    assert not is_same(one, other)
    assert not is_same(other, one)
