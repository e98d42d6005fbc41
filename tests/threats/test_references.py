"""Values from direct sums and from a cone program on the physical loop, computed elsewhere."""

import json

import control as ct
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import reachsec as rs
from tests import plants

RISK = 1e-6


def analysed(detector, **options):
    return rs.HiddenAttackAnalysis(detector, noise_set="covariance", **options)


def test_a_lag_under_a_pi_on_its_reading():
    detector, pi = plants.lag_under_pi()
    analysis = analysed(detector, controller=rs.Controller.output_feedback(pi))
    limits = {"y[0]": (None, 0.5), "u[0]": (None, 1)}
    assert_allclose(analysis.safety(limits, 0.99).reaches, [0.621860, 0.796700], rtol=1e-5)
    report = analysis.safety(limits, risk=RISK)
    assert_allclose(report.reaches, [0.473328, 0.796700], rtol=1e-5)
    assert_allclose(report.attained, report.reaches, rtol=3e-4)
    assert (report.safe, report.times.tolist()) == (True, [np.inf] * 2)
    reach = analysis.envelope("y[0]", risk=RISK).reach
    assert_allclose(reach[[0, 10]], [0.177882, 0.389221], rtol=1e-5)
    assert reach[-1] == pytest.approx(0.473328, rel=3e-4)


def test_a_cart():
    detector = plants.cart()
    K = plants.lqr_gain(detector.observer.plant)
    analysis = analysed(detector, controller=K, horizon=100)
    reach = analysis.envelope("position", risk=RISK).reach
    assert_allclose(reach[[0, 20, 100]], [0.634281, 1.061871, 19.51618], rtol=1e-5)
    assert analysis.reachable_set(0.99, of="state").support("position") == pytest.approx(
        32.75178, rel=1e-5
    )
    report = analysed(detector, controller=K).safety(
        {"position": (-1, 1), "force": (None, 1e3)}, risk=RISK
    )
    assert report.verdicts == ("shown unsafe", "shown unsafe", "safe")
    assert report.reaches[:2].tolist() == [-np.inf, np.inf]
    assert_allclose(report.times, [0.95, 0.95, np.inf])
    assert report.attacks[0].response.states[0, 0, -1] < -1
    assert not report.attacks[0].response.alarms.any()


def test_the_papers_example(detector):
    analysis = analysed(detector)
    reach = analysis.envelope(0, risk=RISK, of="error").reach
    assert_allclose(reach[:2], [7.100976, 11.51471], rtol=1e-5)
    assert analysis.safety({0: (None, 99)}, risk=RISK, of="error").reaches == pytest.approx(
        20.83963, rel=1e-5
    )
    alone = rs.HiddenAttackAnalysis(detector, noise_set="none")
    assert alone.reachable_set().support([1, 0]) == pytest.approx(16.03839, rel=1e-5)
    assert not alone.worst_case([1, 0]).process_noise.any()


@pytest.mark.usefixtures("_logs")
def test_the_heater_boards():
    def board(name):
        detector = rs.ChiSquaredDetector(plants.logged_observer(name), 0.01)
        return analysed(detector, controller=plants.logged_model(name)["K"])

    reach = board("offset_free").envelope("T1", risk=RISK, steps=600).reach
    assert_allclose(reach[[0, 60, 300, 600]], [0.810775, 4.981916, 32.75511, 66.24672], rtol=1e-5)
    report = board("offset_free").safety({"T1": (None, 64.736)}, risk=RISK)
    assert (report.verdict, report.times[0], report.reaches[0]) == ("shown unsafe", 105, np.inf)
    assert report.attack_free == pytest.approx(54.736 + 0.810775)
    assert board("lqg").safety({"T1": (None, 60)}, risk=RISK).reaches - 40 == pytest.approx(
        15.71062, rel=1e-5
    )


def assert_tight(analysis, row, truth, of="error", **question):
    report = analysis.safety((row, [1e9]), of=of, **question)
    assert truth * (1 - 1e-4) <= report.reaches[0] <= 1.01 * truth
    assert 0.99 * truth <= report.attained[0] <= report.reaches[0]


@pytest.mark.parametrize(
    ("kind", "settings", "at_p", "at_risk"),
    [
        (rs.CusumDetector, {"bias": 1.46, "threshold": 10}, 17.4181, 17.2047),
        (rs.WindowedChiSquaredDetector, {"window": 8, "threshold": 25}, 19.6489, 19.4355),
    ],
)
def test_detectors_with_memory(observer, kind, settings, at_p, at_risk):
    analysis = analysed(kind(observer, **settings))
    assert_tight(analysis, [1, 0], at_p, p=0.9)
    assert_tight(analysis, [1, 0], at_risk, risk=RISK)


@pytest.mark.usefixtures("_published")
@pytest.mark.parametrize(
    ("name", "attacked", "at_p", "at_risk"),
    [
        ("l1011_aircraft", [0], 17.037, 9.0737),
        ("distillation8", [0, 1], 0.025710, 0.017197),
        ("quadtank_nonminphase", [0], 19.792, 9.2077),
        ("ammonia_reactor", [0], 1.0424, None),
        ("jet_engine", [0], 11.872, 6.8076),
        ("power_plant20", [0, 1], 49.287, 21.895),
    ],
)
def test_protected_sensors_on_published_plants(name, attacked, at_p, at_risk):
    analysis = analysed(plants.published_detector(name), attacked_sensors=attacked)
    row = analysis.plant.C[0] / np.linalg.norm(analysis.plant.C[0])
    assert_tight(analysis, row, at_p, p=0.95)
    if at_risk:
        assert_tight(analysis, row, at_risk, risk=RISK)


@pytest.mark.usefixtures("_published")
def test_tests_on_each_sensor_of_the_tanks():
    observer = plants.published_detector("quadtank_nonminphase").observer
    cusum = rs.SensorCusumDetector(observer, bias=1.2, threshold=4)
    for detector, attacked, truth in (
        (cusum, None, 14.8653),
        (cusum, [0], 7.7319),
        (plants.EachSensor(observer, threshold=3), None, 26.7371),
    ):
        analysis = analysed(detector, attacked_sensors=attacked, horizon=400)
        assert_tight(analysis, [1, 0, 0, 0], truth, risk=RISK)


@pytest.mark.usefixtures("_published")
@pytest.mark.parametrize(
    ("sensors", "pumps", "truth"),
    [([], 0, 1.1042), (None, 0, 8.3009), ([], 2, 2.5031), ([], 20, 2.5050), (None, 2, 16.2245)],
)
def test_the_tanks_pumps(sensors, pumps, truth):
    detector = plants.published_detector("quadtank_nonminphase")
    plant, held = detector.observer.plant, {"u[0]": pumps, "u[1]": pumps}
    options = {"attacked_sensors": sensors, "attacked_actuators": held, "horizon": 400}
    analysis = analysed(detector, controller=plants.output_lqr(plant), **options)
    assert_tight(analysis, plant.C[0], truth, of="state", risk=RISK)


def test_mo_and_sinopolis_vehicle():
    F = np.array([[1.0, 0], [1, 1]])
    observer = rs.LuenbergerObserver.kalman(rs.Plant.from_matrices(F, None, np.eye(2), 1, 1))
    detector = rs.ChiSquaredDetector(observer, threshold=1)
    analysis = rs.HiddenAttackAnalysis(detector, noise_set="none", attacked_sensors=[0])
    # Without noise, the next predicted error is F times the filtered one.
    assert_allclose(analysis.reachable_set().support(np.linalg.inv(F).T), [1.516, 0.553], rtol=3e-3)


def tuned_pid(plant, sensor):
    """A filtered PID on one sensor that makes the slowest pole as fast as a short search can."""
    C = plant.C[[sensor]]
    size = abs(
        plant.C[sensor]
        @ np.hstack([np.linalg.matrix_power(plant.F, k) @ plant.G[:, :1] for k in range(40)])
    ).sum()

    def pid(x):
        return (
            np.diag([1, 0.5]),
            np.ones((2, 1)),
            np.array([[x[1] ** 3, -0.5 * x[2]]]) / size,
            np.array([[x[0] + x[2]]]) / size,
        )

    def slowness(x):
        A, B, H, D = pid(x)
        closed = np.block([[plant.F - plant.G[:, :1] @ D @ C, -plant.G[:, :1] @ H], [B @ C, A]])
        return np.sum(np.maximum(abs(np.linalg.eigvals(closed)) - 0.98, 0) ** 4)

    found = scipy.optimize.differential_evolution(
        slowness, [(-9, 9), (-1, 1), (-99, 99)], seed=0, maxiter=25, popsize=8
    )
    return ct.ss(*pid(found.x), plant.dt, inputs=f"y[{sensor}]", outputs="u[0]")


@pytest.mark.usefixtures("_published")
@pytest.mark.parametrize(
    ("name", "dt"),
    [
        *(("F16", 0.05), ("aircraft_pitch", 0.05), ("boeing747", 0.1), ("heat", 1)),
        *(("lane_keeping", 0.02), ("motor_speed", 0.02), ("platoon", 0.02), ("quadrotor", 0.02)),
        *(("quadruple_tank", 1), ("rlc_circuit", 0.02)),
    ],
)
def test_every_cpsim_plant_gets_a_verdict(name, dt):
    model = json.loads((plants.PUBLISHED / "cpsim.json").read_text())[name]
    plant = rs.Plant.from_continuous(ct.ss(*(model[x] for x in "ABC"), 0), dt, 1e-4, 1e-4)
    sensor = int(np.argmax(abs(plant.C @ plant.F @ plant.G[:, 0])))
    try:
        detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 0.01)
    except rs.ModelError as refusal:
        blind = np.vstack([plant.F - np.eye(plant.nstates), plant.C])
        assert "not detectable" in str(refusal)  # noqa: PT017
        assert np.linalg.matrix_rank(blind) < plant.nstates
        return
    controller = (
        plants.lqr_gain(plant)
        if model["controller"] == "LQR"
        else rs.Controller.output_feedback(tuned_pid(plant, sensor))
    )
    analysis = rs.HiddenAttackAnalysis(detector, controller=controller)
    label = f"y[{sensor}]"
    limit = 1.5 * analysis.envelope(label, risk=RISK, steps=0).reach[0]
    report = analysis.safety({label: (None, limit)}, risk=RISK)
    assert report.verdict != "not proven safe"
    if not report.safe:
        replay = report.attacks[0].response
        assert (replay.outputs[sensor, 0, -1] > limit, replay.alarms.any()) == (True, False)
