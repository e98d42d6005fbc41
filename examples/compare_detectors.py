"""Four detectors at one false alarm rate, compared by the damage that each lets through."""

from pathlib import Path

import matplotlib.pyplot as plt

import reachsec as rs

noise = [[0.45, -0.11], [-0.11, 0.45]]
plant = rs.Plant.from_matrices([[0.84, 0.23], [-0.47, 0.12]], None, [1, 0], noise, 1)
observer = rs.LuenbergerObserver(plant, [1.16, -0.69])
detectors = {
    "chi-squared": rs.ChiSquaredDetector(observer, 0.01),
    "windowed": rs.WindowedChiSquaredDetector(observer, 0.01, window=4),
    "CUSUM": rs.CusumDetector(observer, 0.01, bias=1.46),
    "MEWMA": rs.MewmaDetector(observer, 0.01, smoothing=0.25),
}

figure, axes = plt.subplots(1, 4, sharex=True, sharey=True, figsize=(11, 3.6), layout="constrained")
print(f"{'detector':<13}{'threshold':>10}{'measured rate':>15}{'attained':>10}{'bound':>8}")
for ax, (name, detector) in zip(axes, detectors.items(), strict=True):
    analysis = rs.HiddenAttackAnalysis(detector)
    reachable = analysis.reachable_set()
    worst = analysis.worst_case([1, 0])
    rate = rs.simulate(detector, steps=2000, trials=500, seed=0, record=False).alarm_rate
    print(f"{name:<13}{detector.threshold:>10.2f}{rate:>15.4f}", end="")
    print(f"{worst.reach:>10.2f}{reachable.support([1, 0]):>8.2f}")
    reachable.plot(ax=ax, label="exact set" if reachable.exact else "outer bound")
    worst.response.plot_cloud(ax=ax, label="worst case", linestyle="-", color="black", alpha=1)
    ax.set(title=name, xlabel="error in x1", ylabel="error in x2")
    ax.label_outer()

path = Path("figures", "detectors.png").resolve()
path.parent.mkdir(exist_ok=True)
figure.suptitle("What each detector misses, at a false alarm rate of 0.01")
figure.savefig(path, dpi=100)
print("Saved", path)
