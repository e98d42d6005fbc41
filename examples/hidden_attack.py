"""Show why p is not the chance that the error lies in the bound (the paper's Remark 2).

An attacker who matches the false alarm rate may send anything at the steps that alarm. An alarm on
a copy of the model binds even that one.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import reachsec as rs

ATTACK_START = 50  # samples
ATTACK_SIZE = 150  # the squared length of the normalised residual at the steps that alarm
FEEDBACK_GAIN = [1.85, 0.96]
LIMITS = {"x[0]": (-6, 6)}
RISK = 1e-3

plant = rs.Plant.from_matrices(
    F=[[0.84, 0.23], [-0.47, 0.12]],
    G=[0.07, 0.23],
    C=[1, 0],
    process_noise=[[0.45, -0.11], [-0.11, 0.45]],
    sensor_noise=1,
)
observer = rs.LuenbergerObserver(plant, gain=[1.16, -0.69])
detector = rs.ChiSquaredDetector(observer, false_alarm_rate=0.05)
analysis = rs.HiddenAttackAnalysis(detector)
paper_ellipsoid = analysis.ellipsoid(method="paper")

hidden_attack = rs.HiddenAttack(ATTACK_SIZE, start=ATTACK_START)
hidden_run = rs.simulate(detector, hidden_attack, steps=200, trials=400, seed=0)
zero_alarm_attack = rs.ZeroAlarmAttack(start=ATTACK_START)
zero_alarm_run = rs.simulate(detector, zero_alarm_attack, steps=200, trials=400, seed=0)

runs = {"hidden": hidden_run, "zero-alarm": zero_alarm_run}
for name, run in runs.items():
    errors_under_attack = run.errors[:, :, ATTACK_START:]  # (state, trial, time)
    is_inside = paper_ellipsoid.contains(errors_under_attack)
    print(
        f"{name} attack: {run.attack_alarm_rate:.1%} alarms, "
        f"{is_inside.mean():.1%} inside the ellipsoid"
    )

print("\nMean radii of the default bound, and of regions that hold the error with probability p")
print(f"{'p':>5}{'ellipsoid':>11}{'zero_alarm':>12}{'moments':>9}")
for p in [0.9, 0.95, 0.99]:
    zero_alarm_region = analysis.confidence_region(p, attack="zero_alarm")
    moments_region = analysis.confidence_region(p, attack="moments")
    default_bound = analysis.ellipsoid(p)
    print(
        f"{p:>5}{default_bound.mean_radius:>11.2f}"
        f"{zero_alarm_region.mean_radius:>12.2f}{moments_region.mean_radius:>9.2f}"
    )

print("\nUnder feedback, with an alarm on a copy of the model")
closed_loop_analysis = rs.HiddenAttackAnalysis(detector, controller=FEEDBACK_GAIN)
alarm_design = closed_loop_analysis.design_alarm(LIMITS, risk=RISK, false_alarm_rate=1e-3)
immediate_attack = rs.HiddenAttack(ATTACK_SIZE)
closed_loop_run = rs.simulate(
    detector,
    immediate_attack,
    steps=400,
    trials=400,
    seed=0,
    controller=FEEDBACK_GAIN,
    alarms=alarm_design.alarm,
)
lower_reach, upper_reach = alarm_design.report.reaches
is_beyond_reach = closed_loop_run.states[0] > upper_reach
is_alarm_on = closed_loop_run.limit_alarms[0]
is_missed = is_beyond_reach & ~is_alarm_on
print(
    f"The hidden attack has x[0] beyond its reach of {upper_reach:.2f} "
    f"for {is_beyond_reach.mean():.2%} of the time."
)
print(
    f"The alarm is on for {is_alarm_on.mean():.2%}, and misses {is_missed.mean():.3%}, "
    f"at a risk of {RISK:.1%}."
)

panels = [["cloud", "error"], ["cloud", "statistic"]]
figure, axes = plt.subplot_mosaic(panels, figsize=(11, 4.8), layout="constrained")
cloud_ax = axes["cloud"]
paper_ellipsoid.plot(ax=cloud_ax, label="the paper's ellipsoid, p = 0.95", color="black")
hidden_run.plot_cloud(ax=cloud_ax, label="hidden attack", color="tab:red", markersize=2)
zero_alarm_run.plot_cloud(ax=cloud_ax, label="zero-alarm attack", color="tab:blue", markersize=2)
cloud_ax.set(xlabel="error in x[0]", ylabel="error in x[1]")
hidden_run.plot(ax=[axes["error"], axes["statistic"]])

figure.suptitle("A hidden attack leaves the ellipsoid through its alarming steps")
path = Path("figures", "hidden_attack.png").resolve()
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=100)
print("Saved", path)
