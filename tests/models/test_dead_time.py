import control as ct
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import reachsec as rs
from tests.reference.delayed_loops import AT_REST, OVEN, SPRING, delayed_oven


def continuous_step(sys, index, time):
    """Return the outputs at some time after a unit step on one input."""
    if time < 0:
        return np.zeros(sys.noutputs)
    growth = scipy.linalg.expm(sys.A * time) - np.eye(sys.nstates)
    return sys.C @ np.linalg.solve(sys.A, growth @ sys.B[:, index]) + sys.D[:, index]


@given(
    seed=st.integers(0, 1000),
    eighths=st.lists(st.integers(0, 40), min_size=1, max_size=3),
    dt=st.sampled_from([1e-6, 0.1, 0.3, 7, 3600]),
    unit=st.sampled_from([1e-8, 1, 1e8]),
)
def test_the_step_response_is_exact_at_the_samples(seed, eighths, dt, unit):
    rng = np.random.default_rng(seed)
    count = len(eighths)
    A = (rng.normal(size=(3, 3)) / 2 - np.eye(3)) / dt
    B = rng.normal(size=(3, count)) / dt
    sys = ct.ss(A, B, rng.normal(size=(2, 3)), rng.normal(size=(2, count)))
    in_other_units = ct.similarity_transform(sys, np.diag([unit, 1, 1 / unit]))
    dead_time = {index: late / 8 * dt for index, late in enumerate(eighths)}

    plant = rs.Plant.from_continuous(in_other_units, dt, 1, 1, dead_time=dead_time)

    assert plant.nstates == 3 + sum(-(-late // 8) for late in eighths)
    states = np.zeros((plant.nstates, count))
    for sample in range(9):
        expected = [
            continuous_step(sys, index, (sample - late / 8) * dt)
            for index, late in enumerate(eighths)
        ]
        assert_allclose(plant.C @ states + plant.D, np.transpose(expected), atol=1e-10)
        states = plant.F @ states + plant.G


@pytest.mark.parametrize(
    ("seconds", "dt", "samples"), [(0.3, 0.1, 3), (2.1, 0.3, 7), (1e-12, 1, 0)]
)
def test_a_ratio_that_rounds_badly_is_whole(seconds, dt, samples):
    assert seconds / dt != samples
    plant = rs.Plant.from_continuous(ct.tf([1, 2], [1, 1]), dt, 1, 1, dead_time=seconds)
    assert plant.nstates == 1 + samples
    assert plant.dead_time == ({"u[0]": seconds} if samples else None)
    step = ct.step_response(plant.sys, timepts=np.arange(10) * dt).outputs
    assert_array_equal(step[: samples + 1], [0] * samples + [1])


def test_the_added_states_are_named_rest_with_their_input_and_have_no_noise():
    options = {"cross_covariance": 1e-3, "operating_point": AT_REST, "input_range": {0: (0, 100)}}
    options["measured_disturbances"] = {"room": (15, 25)}
    prompt = rs.Plant.from_continuous(OVEN, 2, 1e-3, 0.04, **options)
    plant = rs.Plant.from_continuous(OVEN, 2, 1e-3, 0.04, dead_time=3, **options)

    added = {"heat[k-1]": 40, "heat[k-2]": 40, "room[k-1]": 20, "room[k-2]": 20}
    assert plant.state_labels == ["air", *added]
    assert plant.operating_point == AT_REST | added
    assert plant.dead_time == {"heat": 3, "room": 3}
    assert plant.input_range == prompt.input_range
    assert plant.measured_disturbances == {"room": (15, 25)}
    assert_array_equal(plant.process_noise, np.pad(prompt.process_noise, (0, 4)))
    assert_array_equal(plant.cross_covariance, [[1e-3], [0], [0], [0], [0]])


def test_the_operating_point_may_come_from_a_search_or_another_plant():
    equations = ct.nlsys(lambda t, x, u, _: u - x**2, None, states=1, inputs=1, outputs=1)
    point = ct.find_operating_point(equations, [1], [4])
    linear = ct.linearize(equations, point)
    plant = rs.Plant.from_continuous(linear, 1, 1, 1, dead_time=2, operating_point=point)
    assert plant.operating_point["u[0][k-2]"] == 4
    assert plant.operating_point["x[0]"] == pytest.approx(2)

    shorter = delayed_oven(2, operating_point=delayed_oven(6).operating_point)
    assert shorter.operating_point == AT_REST | {"heat[k-1]": 40}


def test_an_added_label_never_takes_one_of_the_users():
    sys = ct.ss(-1, 1, 1, 0, states="u[k-1]", inputs="u")
    labels = rs.Plant.from_continuous(sys, 1, 1, 1, dead_time=2).state_labels
    assert labels[0] == "u[k-1]"
    assert len(set(labels)) == 3


@pytest.mark.parametrize(
    "observe",
    [
        rs.LuenbergerObserver.kalman,
        rs.LuenbergerObserver.hinf,
        lambda plant: rs.LuenbergerObserver.place(plant, [0.5, 0.6]),
        lambda plant: rs.LuenbergerObserver.place(plant, [0.5, 0.6] + [0] * (plant.nstates - 2)),
    ],
)
def test_a_known_inputs_dead_time_does_not_change_the_observer(observe):
    prompt = observe(rs.Plant.from_continuous(SPRING, 0.05, [0, 0.01], 1e-4))
    observer = observe(rs.Plant.from_continuous(SPRING, 0.05, [0, 0.01], 1e-4, dead_time=2.01))
    assert_allclose(observer.gain, np.pad(prompt.gain, [(0, 41), (0, 0)]), atol=1e-9)
    assert_allclose(observer.residual_covariance, prompt.residual_covariance)
    assert_allclose(observer.hinf_norm, prompt.hinf_norm)


def test_the_poles_of_the_added_states_can_be_placed_too():
    plant = delayed_oven(3)
    gain = rs.LuenbergerObserver.place(plant, [0.2, 0.4, 0.6]).gain
    assert_allclose(np.sort(np.linalg.eigvals(plant.F - gain @ plant.C)), [0.2, 0.4, 0.6])


@pytest.mark.parametrize(
    ("dead_time", "message"),
    [
        (-1, "must not be negative"),
        ({"room": -1}, "is -1 for the input 'room'"),
        (np.nan, "dead_time must be finite"),
        ({"heat": np.inf}, r"dead_time\['heat'\] must be finite"),
        ({"temperature": 1}, "'temperature' is unknown.*'heat', 'room'"),
        ({"heat": 1, 0: 2}, "twice"),
        ([1, 2], "one number of seconds for all inputs, or {input: seconds}"),
        ("3 s", "dead_time must be real"),
        (True, "dead_time must be one number"),
        (1e90, "5e\\+89 samples.*both in seconds"),
        (7000, "7,001 is past the limit"),
    ],
)
def test_a_bad_dead_time_is_refused_with_its_cause(dead_time, message):
    with pytest.raises(rs.ModelError, match=message):
        rs.Plant.from_continuous(OVEN, 2, 1, 1, dead_time=dead_time)


def test_a_dead_time_needs_an_input():
    sys = ct.ss(-np.eye(2), np.zeros((2, 0)), np.eye(2), np.zeros((2, 0)))
    with pytest.raises(rs.ModelError, match="sys has none"):
        rs.Plant.from_continuous(sys, 1, 1, 1, dead_time=1)


def test_a_gain_without_the_added_states_is_told_of_them():
    plant = delayed_oven(3, disturbances={"room": (19, 21)})
    detector = rs.ChiSquaredDetector(rs.LuenbergerObserver.kalman(plant), 0.01)
    integral = rs.Controller.state_feedback([[1, 0.01]], integral_action="temperature")
    for controller in [[1]], integral:
        with pytest.raises(rs.ModelError, match="its own 1 and then 2 that hold its dead time"):
            rs.HiddenAttackAnalysis(detector, controller=controller)
