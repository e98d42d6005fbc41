"""A bounded input is declared once, and the bound, witness, replay and simulation all follow.

The inputs here are ones that the package has never heard of. Each is only a `BoundedInput`.
"""

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reachsec as rs
from reachsec.base.immutable import replaced
from reachsec.base.labels import numbered
from reachsec.design.gain.limit_ratio import RoomObjective
from reachsec.models.bounded_inputs import BoundedInput, Junction, Wording
from reachsec.models.stepping import Stepper, run_record
from reachsec.numerics.linear_map import LinearMap
from reachsec.simulation.script import RecordedAttack
from reachsec.threats.limits import as_limits
from tests.reference import physical_loop, plants

RISK = 1e-3
STEPS = 12
# The name that the reference loop has for each junction.
REFERENCE_INPUTS = {Junction.COMMAND: "u", Junction.ACTUATOR: "a"}


def bias_input(junction, ranges):
    """Declare a bounded input that is called "bias"."""
    ranges = np.array(ranges, dtype=float)
    wording = Wording("b", "the bias", "narrow it")
    return BoundedInput("bias", junction, ranges, wording, numbered("u", len(ranges)))


def with_input(analysis, junction, ranges):
    """Return the analysis with the `bias_input` among its bounded inputs."""
    threat = analysis._threat
    bias = bias_input(junction, ranges)
    return replaced(
        analysis, _threat=replaced(threat, declared_inputs=(*threat.declared_inputs, bias))
    )


def plant_in_units(seed, input_unit):
    """Return a random plant with a direct term, whose inputs are measured in `input_unit`."""
    base = plants.coupled_plant(seed, 3, 2)
    sys = ct.ss(base.F, base.G * input_unit, base.C, base.D * input_unit, base.dt)
    return rs.Plant(
        sys, base.process_noise, base.sensor_noise, cross_covariance=base.cross_covariance
    )


@pytest.mark.parametrize("junction", REFERENCE_INPUTS)
@settings(max_examples=6)
@given(
    seed=st.integers(0, 1000),
    input_unit=st.sampled_from([1e-3, 1.0, 1e3]),
    attacked=st.sampled_from([[0, 1], [1]]),
    sign=st.sampled_from([1, -1]),
)
def test_bound_and_witness_meet_the_cone_program(junction, seed, input_unit, attacked, sign):
    plant = plant_in_units(seed, input_unit)
    detector = plants.kalman_detector(plant)
    K = plants.lqr_gain(plant_in_units(seed, 1.0)) / input_unit
    actuator_limit = 0.3 / input_unit
    ranges = np.array([[-0.5, 2.0], [-1.0, 0.0]]) / input_unit
    without = rs.HiddenAttackAnalysis(
        detector,
        controller=K,
        attacked_sensors=attacked,
        attacked_actuators={1: actuator_limit},
        horizon=STEPS,
    )
    analysis = with_input(without, junction, ranges)
    direction = sign * np.array([1.0, 0.0, 0.0])

    loop = physical_loop.wired(detector.observer, K)
    problem = physical_loop.cone_program(
        detector,
        loop,
        "x",
        direction,
        STEPS,
        attacked,
        actuators=np.array([0, actuator_limit]),
        risk=RISK,
        ranges={REFERENCE_INPUTS[junction]: ranges},
    )
    true_reach = physical_loop.solved(problem)
    bound = physical_loop.reach(analysis, "x[0]", sign, RISK)
    assert bound >= true_reach * (1 - 1e-6)

    witness = analysis.worst_case(direction, steps=STEPS, of="state", risk=RISK)
    assert true_reach * 0.99 <= witness.reach <= true_reach * (1 + 1e-6)
    furthest = analysis.worst_case(direction, of="state", risk=RISK)
    assert bound <= 1.01 * furthest.reach

    # The simulation records the new input, and python-control's loop agrees with it.
    table = witness.to_pandas()
    bias = table[["b[0]", "b[1]"]].to_numpy().T
    assert ((ranges[:, :1] <= bias) & (bias <= ranges[:, 1:])).all()
    assert not witness.response.alarms.any()
    records = {
        "v": witness.process_noise,
        "eta": witness.sensor_noise,
        "delta": witness.attack,
        "a": witness.actuator_attack,
        "u": np.zeros_like(bias),
    }
    records[REFERENCE_INPUTS[junction]] = records[REFERENCE_INPUTS[junction]] + bias
    state = np.concatenate([witness.initial_state, witness.initial_estimate])
    for k in range(STEPS):
        state = loop.A @ state + sum(loop.B[name] @ records[name][:, k] for name in records)
    assert direction @ loop.C["x"] @ state == pytest.approx(witness.reach, rel=1e-6)
    last_state = witness.response.states[:, 0, -1]
    assert direction @ last_state == pytest.approx(witness.reach, rel=1e-6)


@pytest.mark.parametrize("junction", REFERENCE_INPUTS)
@pytest.mark.parametrize(("sign", "most_applied"), [(1, 1.0), (-1, 0.25)])
@pytest.mark.filterwarnings("ignore:input_range gives")  # The new input is added afterwards.
def test_a_new_input_keeps_to_its_own_range_and_to_the_plants(junction, sign, most_applied):
    # With no controller and next to no noise, x settles at the input that the plant gets.
    detector = plants.detector_from_matrices(0.5, 0.5, 1, 1e-12, 1e-12, input_range={0: (-1, 1)})
    analysis = with_input(rs.HiddenAttackAnalysis(detector, horizon=40), junction, [[-0.25, 3]])

    assert physical_loop.reach(analysis, "x[0]", sign) == pytest.approx(most_applied, rel=1e-3)
    witness = analysis.worst_case([sign], of="state", risk=1e-6)
    assert witness.reach == pytest.approx(most_applied, rel=1e-2)
    assert abs(witness.response.inputs).max() <= 1


def test_a_range_must_hold_the_operating_point():
    with pytest.raises(rs.ModelError, match="bias: every range must hold the operating point"):
        bias_input(Junction.COMMAND, [[0.5, 1.0]])


@pytest.fixture
def biased(analysis):
    return with_input(analysis, Junction.ACTUATOR, [[-1, 1]])


LEFT_OUT = "'bias' was left out"


def test_a_matrix_that_leaves_out_a_port_is_an_error(biased):
    loop = biased._threat.loop
    other_ports = {"residual": 1, "excess": 1, "process_noise": 2, "sensor_noise": 1}
    with pytest.raises(rs.ReachsecError, match=LEFT_OUT):
        loop.next_states["error"].over(loop.layout | other_ports)


def test_a_bound_that_leaves_out_a_port_is_an_error(biased):
    study = biased._study(None)
    with_unknown_port = replaced(study.loop, ports=(*study.loop.ports, "load"))
    with pytest.raises(rs.ReachsecError, match="'load' was left out"):
        study.attacked_loop(study.sets, with_unknown_port)


def test_a_replay_that_leaves_out_a_port_is_an_error(biased):
    loop = biased._threat.loop
    records = {"process_noise": np.ones((2, 5)), "sensor_noise": np.ones((1, 5))}
    with pytest.raises(rs.ReachsecError, match=LEFT_OUT):
        run_record(loop, np.zeros(loop.size), records, LinearMap.zero(1))
    with pytest.raises(rs.ReachsecError, match=LEFT_OUT):
        run_record(loop, np.zeros(loop.size), records, LinearMap.zero(1), np.array([[-1.0, 1.0]]))


def test_a_step_does_not_reuse_the_last_samples_ports(biased):
    loop = biased._threat.loop
    stepper = Stepper(loop, np.zeros((loop.size, 1)), np.array([[-np.inf, np.inf]]))
    stepper.values.update(residual=None, process_noise=np.ones((2, 1)))
    stepper.drive({"bias": np.ones((1, 1))})
    stepper.advance()
    with pytest.raises(rs.ReachsecError, match=LEFT_OUT):
        stepper.drive({})
    stepper.values["residual"] = None
    stepper.drive({"bias": None})
    with pytest.raises(rs.ReachsecError, match="'process_noise' was left out"):
        stepper.advance()


def test_a_simulation_that_leaves_out_a_port_is_an_error(detector, biased):
    class WithoutRecords(RecordedAttack):
        def inject(self, step):
            return 0.0

    attack = WithoutRecords([0], biased._threat.bounded_inputs, records={}, start=0)
    with pytest.raises(rs.ReachsecError, match=LEFT_OUT):
        rs.simulate(detector, attack, steps=3)


@pytest.mark.parametrize("ends", [(0, np.inf), (-np.inf, 1)])
def test_a_range_must_be_closed(ends):
    with pytest.raises(rs.ModelError, match="bias: every range must be finite"):
        bias_input(Junction.COMMAND, [ends])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_design_for_limits_sees_which_side_a_range_favours(sign):
    detector = plants.random_detector(3, 3, 2)
    K = plants.lqr_gain(detector.observer.plant)
    without = rs.HiddenAttackAnalysis(detector, controller=K, horizon=STEPS)
    analysis = with_input(without, Junction.ACTUATOR, [sorted([0, 5 * sign]), [0, 0]])
    study = analysis._study(None, "state", RISK)
    for limits in [{"x[0]": (-20, None)}, {"x[0]": (None, 20)}, {"x[0]": (-20, 21)}]:
        objective = RoomObjective(study, as_limits(limits, study))
        log_ratio = objective(detector.observer.gain).value
        ratios = analysis.safety(limits, risk=RISK).ratios
        assert np.exp(log_ratio) == pytest.approx(ratios.max(), rel=0.01)


def test_a_design_that_has_no_room_names_the_input(detector):
    without = rs.HiddenAttackAnalysis(detector, controller=plants.lqr_gain(detector.observer.plant))
    analysis = with_input(without, Junction.ACTUATOR, [[-500, 500]])
    limits = {"x[1]": (-9, 9)}
    with pytest.raises(rs.InfeasibleError, match=r"the bias .* in \(-500, 500\).*narrow it"):
        analysis.choose_sensors(limits, risk=RISK)
    with pytest.raises(rs.InfeasibleError, match=r"the bias .* in \(-500, 500\).*narrow it"):
        analysis.design_alarm(limits, risk=RISK)
