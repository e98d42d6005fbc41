import control as ct
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import reachsec as rs
from tests.reference import plants
from tests.reference.generated_logs import POINT, board, logged

ROWS = 400
LOG = logged(board(), ROWS).round(0).assign(T2=lambda x: logged(board(), ROWS)["T2"])
OBSERVER = rs.LuenbergerObserver.kalman(board())
SECONDS = np.arange(ROWS) * 0.5


def test_residuals_are_python_controls():
    log = logged(board(), ROWS)
    expected = ct.forced_response(OBSERVER.sys, SECONDS, (log - pd.Series(POINT)).T.to_numpy())
    assert_allclose(OBSERVER.residuals(log), expected.outputs[3:], atol=1e-10)


FORMS = {
    "shuffled and extra": LOG[["T2", "Q1", "T1", "Q2"]].assign(note="ok"),
    "integer": LOG.astype({"Q1": "uint8", "T1": "int16"}),
    "nullable": LOG.astype({"Q1": "Int64", "T2": "Float64"}),
    "objects": LOG.astype(object),
    "clock change": LOG.set_axis(
        pd.date_range("2026-10-25 00:59", periods=ROWS, freq="500ms", tz="UTC").tz_convert(
            "Europe/Paris"
        )
    ),
    "durations": LOG.set_axis(pd.to_timedelta(SECONDS, unit="s")),
    "row numbers": LOG.reset_index(drop=True),
    "jitter": LOG.set_axis(100 + SECONDS + np.random.default_rng(0).uniform(-0.02, 0.02, ROWS)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result_on_its_own_stamps(form):
    detector = rs.CusumDetector(OBSERVER, 0.01, bias=3)
    log = FORMS[form]
    response = detector.monitor(log)
    assert_allclose(response.statistic, detector.monitor(LOG).statistic)
    assert list(response.time) == list(log.index) == list(response.to_pandas()["time"])
    response.plot().figure.canvas.draw()


DATES = pd.date_range("2026-03-02 06:00", periods=ROWS, freq="500ms")
PLAIN = LOG.reset_index(drop=True)
DATED = PLAIN.assign(when=DATES)
TABLES = {
    "polars": pl.from_pandas(DATED),
    "polars with a zone": pl.from_pandas(PLAIN.assign(when=DATES.tz_localize("Asia/Tokyo"))),
    "arrow": DATED.convert_dtypes(dtype_backend="pyarrow"),
    "arrow index": DATED.convert_dtypes(dtype_backend="pyarrow").set_index("when"),
    "periods": LOG.set_axis(DATES.to_period("500ms")),
    "text": PLAIN.assign(when=DATES.strftime("%Y-%m-%dT%H:%M:%S.%f")),
    "text index": LOG.set_axis(SECONDS.astype(str)),
    "unix": PLAIN.assign(time=1.7e9 + SECONDS),
    "seconds": PLAIN.assign(t=SECONDS),
    "mapping": {**PLAIN.to_dict("list"), "at": DATES.to_numpy()},
    "case and blanks": LOG.rename(columns={"T1": " t1"}),
    "newest first": DATED.iloc[::-1],
    "repeated": pd.concat([DATED, DATED.iloc[50:90]]),
    "empty rows": DATED.reindex(range(ROWS + 3)),
    "late": LOG.set_axis(SECONDS + 0.15 * (SECONDS == 50)),
}


@pytest.mark.parametrize("form", TABLES)
def test_every_table_gives_the_clean_result(form):
    detector = rs.ChiSquaredDetector(OBSERVER, 0.01)
    response = detector.monitor(TABLES[form])
    assert_allclose(response.statistic, detector.monitor(LOG).statistic)
    assert len(set(response.to_pandas()["time"])) == ROWS
    response.plot().figure.canvas.draw()


def test_a_missing_input_hardly_matters():
    log = LOG.copy()
    log.iloc[5, 1] = np.nan
    assert_allclose(OBSERVER.residuals(log), OBSERVER.residuals(LOG), atol=0.15)


def test_plain_numbers_in_another_unit_get_a_warning():
    with pytest.warns(UserWarning, match="every 500.*dt=0.5.*another unit"):
        assert_allclose(OBSERVER.residuals(PLAIN.assign(t=1000 * SECONDS)), OBSERVER.residuals(LOG))


def test_mappings_and_time_responses():
    inputs, outputs = (LOG[names].T.to_numpy() for names in (["Q2", "Q1"], ["T2", "T1"]))
    response = ct.TimeResponseData(
        SECONDS, outputs, None, inputs, output_labels=["T2", "T1"], input_labels=["Q2", "Q1"]
    )
    for log in LOG.to_dict("list"), dict(LOG), response:
        assert_allclose(OBSERVER.residuals(log), OBSERVER.residuals(LOG))


@pytest.mark.parametrize("gain", ["kalman", "placed"])
def test_no_alarms_come_from_the_start_or_from_gaps(gain):
    observer = (
        OBSERVER if gain == "kalman" else rs.LuenbergerObserver.place(board(), [0.5, 0.6, 0.9])
    )
    detector = rs.ChiSquaredDetector(observer, 0.01)
    after = []
    for seed in range(40):
        log = logged(board(), 260, seed, start=300.0)
        log.iloc[60:90, 2:] = np.nan
        log.iloc[120:125, 3] = np.nan
        log = log.drop(log.index[170:215])
        response = detector.monitor(log)
        residuals = observer.residuals(log)
        assert (np.isnan(residuals) == log[["T1", "T2"]].isna().T).all(axis=None)
        assert not response.alarms[np.isnan(residuals).all(0)].any()
        after.append(response.alarms[np.r_[0:8, 90:98, 125:133, 170:178]])
    assert np.mean(after) < 0.02


def changed(row, column, value):
    log = LOG.astype(object)
    log.iloc[row, column] = value
    return log


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (LOG.drop(columns="T2"), "no column 'T2'.*'Q1', 'Q2', 'T1', 'T2'"),
        (LOG.rename(columns={"T1": " t1"}).assign(t1=0), "two columns.*' t1', 't1'"),
        (pd.concat([LOG, LOG["T1"]], axis=1), "two columns labelled 'T1'"),
        (changed(7, 2, "54,7"), "'T1' holds '54,7' in row 7"),
        (changed(9, 3, "Bad"), "'T2' holds 'Bad' in row 9"),
        (changed(9, 3, np.inf), "'T2' holds inf in row 9"),
        (LOG.assign(Q2=np.nan), "'Q2' has no value"),
        (LOG.set_axis(np.r_[0, SECONDS[:-1]]), "rows 0 and 1 differ.*same time"),
        (DATED.assign(sent=DATES), "could be the time, 'when', 'sent'"),
        (PLAIN.assign(when=DATES.strftime("%d/%m/%Y %H:%M")), "'02/03/2026 06:00' in row 0"),
        (DATED.iloc[::2], "every 1.*dt=0.5"),
        (LOG.set_axis(1_700_000_000 + np.arange(ROWS)), "every 1.*dt=0.5"),
        (PLAIN.assign(t=pd.array([None, *range(1, ROWS)], dtype="Int64")), "missing in row 0"),
        (LOG.iloc[::2], "every 1.*dt=0.5"),
        (LOG.set_axis(SECONDS * 1.1), "every 0.55.*dt=0.5"),
        (LOG.set_axis(SECONDS + 0.24 * (SECONDS == 50)), "row 100.*no clear place"),
        (LOG.iloc[:0], "rows"),
        (LOG.to_numpy(), "must be a pandas or polars DataFrame"),
    ],
)
def test_bad_logs(log, message):
    with pytest.raises(rs.ModelError, match=message):
        OBSERVER.residuals(log)


def test_an_operating_point_is_neither_left_out_nor_guessed():
    with pytest.warns(UserWarning, match="far from the model.*operating_point"):
        rs.LuenbergerObserver.kalman(board(point=None)).residuals(LOG)
    with pytest.raises(rs.ModelError, match="no value for the input 'Q2'"):
        rs.LuenbergerObserver.kalman(board(point={"Q1": 50, "T1": 55, "T2": 45})).residuals(LOG)


@pytest.mark.usefixtures("_logs")
@pytest.mark.parametrize("name", ["offset_free", "prbs", "lqg"])
def test_real_logs_without_their_operating_point(name):
    observer = plants.logged_observer(name)
    plant = observer.plant
    bare = rs.Plant(
        plant.sys, plant.process_noise, plant.sensor_noise, cross_covariance=plant.cross_covariance
    )
    with pytest.warns(UserWarning, match="operating_point"):
        rs.LuenbergerObserver(bare, observer.gain).residuals(
            pd.read_csv(plants.LOGS / f"{name}.csv")
        )


@pytest.mark.parametrize("kind", plants.BUILT_IN)
def test_a_long_record_runs_as_it_does_a_sample_at_a_time(kind):
    detector = plants.make_detector(kind, OBSERVER)
    zeta = 1.3 * np.random.default_rng(0).normal(size=(2, 2501))
    state = detector.start(1)
    expected = []
    for sample in zeta.T:
        state, statistic, _ = detector.step(state, sample[:, None])
        expected.append(statistic[0])
    assert_allclose(
        detector.evaluate(detector.whitening.root @ zeta).statistic, expected, atol=1e-9
    )
