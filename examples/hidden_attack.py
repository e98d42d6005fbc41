"""Why p is not the chance that the error lies in the bound (the paper's Remark 2).

An attacker who matches the false alarm rate may send anything at the steps that alarm. An alarm on
a copy of the model binds even that one.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import reachsec as rs

noise = [[0.45, -0.11], [-0.11, 0.45]]
plant = rs.Plant.from_matrices([[0.84, 0.23], [-0.47, 0.12]], [0.07, 0.23], [1, 0], noise, 1)
detector = rs.ChiSquaredDetector(rs.LuenbergerObserver(plant, [1.16, -0.69]), 0.05)
analysis = rs.HiddenAttackAnalysis(detector)
bound = analysis.ellipsoid(method="paper")

figure, axes = plt.subplot_mosaic("ce;cs", figsize=(11, 4.8), layout="constrained")
bound.plot(ax=axes["c"], label="the paper's ellipsoid, p = 0.95", color="black")
attacks = {"hidden": rs.HiddenAttack(150, start=50), "zero-alarm": rs.ZeroAlarmAttack(start=50)}
for (name, attack), colour in zip(attacks.items(), ("tab:red", "tab:blue"), strict=True):
    run = rs.simulate(detector, attack, steps=200, trials=400, seed=0)
    inside = bound.contains(run.errors[..., 50:]).mean()
    print(f"{name} attack: {run.attack_alarm_rate:.1%} alarms, {inside:.1%} inside the ellipsoid")
    run.plot_cloud(ax=axes["c"], label=f"{name} attack", color=colour, markersize=2)
    if name == "hidden":
        run.plot(ax=[axes["e"], axes["s"]])

print("\nMean radii of the default bound, and of regions that hold the error with probability p")
print(f"{'p':>5}{'ellipsoid':>11}{'zero_alarm':>12}{'moments':>9}")
for p in 0.9, 0.95, 0.99:
    quiet, moments = (analysis.confidence_region(p, attack=a) for a in ("zero_alarm", "moments"))
    radius = analysis.ellipsoid(p).mean_radius
    print(f"{p:>5}{radius:>11.2f}{quiet.mean_radius:>12.2f}{moments.mean_radius:>9.2f}")

print("\nUnder feedback, with an alarm on a copy of the model")
K = [1.85, 0.96]
RISK = 1e-3
closed = rs.HiddenAttackAnalysis(detector, controller=K)
design = closed.design_alarm({"x[0]": (-6, 6)}, risk=RISK, false_alarm_rate=1e-3)
run = rs.simulate(
    detector,
    rs.HiddenAttack(150),
    steps=400,
    trials=400,
    seed=0,
    controller=K,
    alarms=design.alarm,
)
beyond = run.states[0] > design.report.reaches[1]
on = run.limit_alarms[0]
print(
    f"The hidden attack has x[0] beyond its reach of {design.report.reaches[1]:.2f} for "
    f"{beyond.mean():.2%} of the time."
)
print(
    f"The alarm is on for {on.mean():.2%}, and misses {(beyond & ~on).mean():.3%}, at a risk of "
    f"{RISK:.1%}."
)

path = Path("figures", "hidden_attack.png").resolve()
path.parent.mkdir(exist_ok=True)
axes["c"].set(xlabel="error in x[0]", ylabel="error in x[1]")
figure.suptitle("A hidden attack leaves the ellipsoid through its alarming steps")
figure.savefig(path, dpi=100)
print("Saved", path)
