"""The study of Murguia and Ruths, "On Reachable Sets of Hidden CPS Sensor Attacks".

Prints the paper's figures beside ours, and saves its three plots and one of the exact set.
"""

from pathlib import Path

import control as ct
import matplotlib.pyplot as plt

from reachsec import ChiSquaredDetector, HiddenAttackAnalysis, LuenbergerObserver, Plant

sys = ct.ss([[0.84, 0.23], [-0.47, 0.12]], [[0.07], [0.23]], [[1, 0]], 0, True, states=["x1", "x2"])
plant = Plant(sys, process_noise=[[0.45, -0.11], [-0.11, 0.45]], sensor_noise=1)
observer = LuenbergerObserver(plant, [1.16, -0.69])
RATES = 0.01, 0.05, 0.10, 0.20
analyses = {rate: HiddenAttackAnalysis(ChiSquaredDetector(observer, rate)) for rate in RATES}
design = analyses[0.01].redesign_gain(gamma=1.86)


def compare(quantity, printed, ours, note=""):
    print(f"{quantity:<41}{printed:>9}{ours:>11.4f}  {note}".rstrip())


print(f"{'':<41}{'printed':>9}{'reachsec':>11}")
compare("residual variance", "3.26", observer.residual_covariance.item(), "L is printed rounded")
for rate, printed in zip(RATES, ("6.63", "3.84", "2.70", "1.64"), strict=True):
    compare(f"threshold at rate {rate:.2f}", printed, analyses[rate].detector.threshold)
for rate, printed in zip(RATES, ("4.14", "2.69", "2.07", "1.44"), strict=True):
    note = "the paper leaves out the noise's correlation" if rate == RATES[0] else ""
    compare(f"noise level at rate {rate:.2f}", printed, analyses[rate].levels().noise, note)
for p, printed in (0.96, "21.16"), (0.98, "46.16"):
    excess = analyses[0.05].levels(p).attack - analyses[0.05].detector.threshold
    compare(f"epsilon at rate 0.05, p = {p}", printed, excess)
compare("H-infinity gain of L", "<= 1.86", observer.hinf_norm, "1.86 is its square root")
printed_design = LuenbergerObserver(plant, [0.1272, -0.0160])
compare("H-infinity gain of the printed redesign", "<= 1.86", printed_design.hinf_norm)
compare("H-infinity gain of our redesign", "", design.hinf_norm)
compare("redesigned L[0]", "0.1272", design.gain[0, 0], "the printed gain breaks its limit")
compare("redesigned L[1]", "-0.0160", design.gain[1, 0])

print(f"\nAreas of the bounds\n{'rate':>6}{'p':>6}{'paper':>10}{'lmi':>10}{'minkowski':>11}")
for rate, p in [(rate, 1 - rate) for rate in RATES] + [(0.05, 0.96), (0.05, 0.98)]:
    areas = [analyses[rate].ellipsoid(p, method=m).volume for m in ("paper", "lmi", "minkowski")]
    print(f"{rate:>6.2f}{p:>6.2f}{areas[0]:>10.1f}{areas[1]:>10.1f}{areas[2]:>11.1f}")
print(f"The redesign takes the lmi area from {design.previous.volume:.1f}", end=" ")
print(f"to {design.ellipsoid.volume:.1f}.\n")


def save(plot, name, title):
    path = Path("figures", name).resolve()
    path.parent.mkdir(exist_ok=True)
    plot.axes[0, 0].set(title=title, xlabel="error in x1", ylabel="error in x2")
    plot.figure.savefig(path, dpi=110)
    plt.close(plot.figure)
    print("Saved", path)


for rate, analysis in analyses.items():
    plot = analysis.ellipsoid(method="paper").plot(label=f"false alarm rate {rate:.2f}")
save(plot, "paper_rates.png", "Fewer false alarms leave an attacker more room")

save(design.plot(), "paper_redesign.png", "A redesigned gain shrinks the bound")

for p in 0.95, 0.96, 0.98:
    plot = analyses[0.05].ellipsoid(p, method="paper").plot(label=f"p = {p}")
save(plot, "paper_case2.png", "Bounds for p beyond 1 - false alarm rate (0.05)")

for method, style in ("paper", ":"), ("lmi", "--"), ("minkowski", "-"):
    bound = analyses[0.01].ellipsoid(method=method)
    bound.plot(label=f'"{method}", area {bound.volume:.0f}', linestyle=style)
plot = analyses[0.01].reachable_set().plot(label="the exact set")
save(plot, "reachable_set.png", "Where attacks that raise no alarm can push the error")
