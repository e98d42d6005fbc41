"""Compare four detectors at one false alarm rate, by the damage that each lets through.

The damage is how far an attack that raises no alarm can push the estimation error in x1.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import reachsec as rs

FALSE_ALARM_RATE = 0.01  # per sample
X1_DIRECTION = [1, 0]

plant = rs.Plant.from_matrices(
    F=[[0.84, 0.23], [-0.47, 0.12]],
    G=None,
    C=[1, 0],
    process_noise=[[0.45, -0.11], [-0.11, 0.45]],
    sensor_noise=1,
)
observer = rs.LuenbergerObserver(plant, gain=[1.16, -0.69])
detectors = {
    "chi-squared": rs.ChiSquaredDetector(observer, FALSE_ALARM_RATE),
    "windowed": rs.WindowedChiSquaredDetector(observer, FALSE_ALARM_RATE, window=4),
    "CUSUM": rs.CusumDetector(observer, FALSE_ALARM_RATE, bias=1.46),
    "MEWMA": rs.MewmaDetector(observer, FALSE_ALARM_RATE, smoothing=0.25),
}

figure, axes = plt.subplots(1, 4, sharex=True, sharey=True, figsize=(11, 3.6), layout="constrained")
print(f"{'detector':<13}{'threshold':>10}{'measured rate':>15}{'attained':>10}{'bound':>8}")
for column, name in enumerate(detectors):
    detector = detectors[name]
    analysis = rs.HiddenAttackAnalysis(detector)
    reachable_set = analysis.reachable_set()
    error_bound = reachable_set.support(X1_DIRECTION)
    worst_attack = analysis.worst_case(X1_DIRECTION)
    attack_free_run = rs.simulate(detector, steps=2000, trials=500, seed=0, record=False)
    print(
        f"{name:<13}{detector.threshold:>10.2f}{attack_free_run.alarm_rate:>15.4f}"
        f"{worst_attack.reach:>10.2f}{error_bound:>8.2f}"
    )

    ax = axes[column]
    set_label = "exact set" if reachable_set.exact else "outer bound"
    reachable_set.plot(ax=ax, label=set_label)
    worst_run = worst_attack.response
    worst_run.plot_cloud(ax=ax, label="worst case", linestyle="-", color="black", alpha=1)
    ax.set(title=name, xlabel="error in x1", ylabel="error in x2")
    ax.label_outer()

figure.suptitle(f"What each detector misses, at a false alarm rate of {FALSE_ALARM_RATE}")
path = Path("figures", "detectors.png").resolve()
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=100)
print("Saved", path)
