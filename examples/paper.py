"""Repeat the study of Murguia and Ruths, "On Reachable Sets of Hidden CPS Sensor Attacks".

The script prints the paper's numbers beside ours, and saves its three plots and one of the exact
reachable set.
"""

from pathlib import Path

import control as ct
import matplotlib.pyplot as plt

from reachsec import ChiSquaredDetector, HiddenAttackAnalysis, LuenbergerObserver, Plant

F = [[0.84, 0.23], [-0.47, 0.12]]
G = [[0.07], [0.23]]
C = [[1, 0]]
FALSE_ALARM_RATES = [0.01, 0.05, 0.10, 0.20]
HINF_LIMIT = 1.86

# These are the numbers as the paper prints them, by false alarm rate.
PRINTED_THRESHOLDS = {0.01: "6.63", 0.05: "3.84", 0.10: "2.70", 0.20: "1.64"}
PRINTED_NOISE_LEVELS = {0.01: "4.14", 0.05: "2.69", 0.10: "2.07", 0.20: "1.44"}

# In the paper's Case 2, the probability p is above 1 - false alarm rate.
CASE_2_RATE = 0.05
CASE_2_PROBABILITIES = [0.96, 0.98]
PRINTED_EPSILONS = {0.96: "21.16", 0.98: "46.16"}


def compare(quantity, printed, ours, note=""):
    """Print one row of the table that sets the paper's numbers beside ours."""
    row = f"{quantity:<41}{printed:>9}{ours:>11.4f}  {note}"
    print(row.rstrip())


def print_areas(analysis, rate, p):
    """Print the area of each method's ellipsoid at the probability p."""
    paper_bound = analysis.ellipsoid(p, method="paper")
    lmi_bound = analysis.ellipsoid(p, method="lmi")
    minkowski_bound = analysis.ellipsoid(p, method="minkowski")
    print(
        f"{rate:>6.2f}{p:>6.2f}"
        f"{paper_bound.volume:>10.1f}{lmi_bound.volume:>10.1f}{minkowski_bound.volume:>11.1f}"
    )


def save(plot, filename, title):
    """Label a plot of the estimation error, save it in ./figures, and close it."""
    path = Path("figures", filename).resolve()
    path.parent.mkdir(exist_ok=True)
    ax = plot.axes[0, 0]
    ax.set(title=title, xlabel="error in x1", ylabel="error in x2")
    plot.figure.savefig(path, dpi=110)
    plt.close(plot.figure)
    print("Saved", path)


sys = ct.ss(F, G, C, 0, dt=True, states=["x1", "x2"])
plant = Plant(sys, process_noise=[[0.45, -0.11], [-0.11, 0.45]], sensor_noise=1)
observer = LuenbergerObserver(plant, gain=[1.16, -0.69])
printed_redesign = LuenbergerObserver(plant, gain=[0.1272, -0.0160])

analyses = {}
for rate in FALSE_ALARM_RATES:
    detector = ChiSquaredDetector(observer, rate)
    analyses[rate] = HiddenAttackAnalysis(detector)
lowest_rate = min(FALSE_ALARM_RATES)
lowest_rate_analysis = analyses[lowest_rate]
case_2_analysis = analyses[CASE_2_RATE]
redesign = lowest_rate_analysis.redesign_gain(gamma=HINF_LIMIT)

print(f"{'':<41}{'printed':>9}{'reachsec':>11}")
residual_variance = observer.residual_covariance.item()
compare("residual variance", "3.26", residual_variance, note="L is printed rounded")

for rate, analysis in analyses.items():
    threshold = analysis.detector.threshold
    compare(f"threshold at rate {rate:.2f}", PRINTED_THRESHOLDS[rate], threshold)

for rate, analysis in analyses.items():
    levels = analysis.levels()
    note = "the paper leaves out the noise's correlation" if rate == lowest_rate else ""
    compare(f"noise level at rate {rate:.2f}", PRINTED_NOISE_LEVELS[rate], levels.noise, note)

for p in CASE_2_PROBABILITIES:
    levels = case_2_analysis.levels(p)
    epsilon = levels.attack - case_2_analysis.detector.threshold
    compare(f"epsilon at rate {CASE_2_RATE}, p = {p}", PRINTED_EPSILONS[p], epsilon)

printed_limit = f"<= {HINF_LIMIT}"
compare("H-infinity gain of L", printed_limit, observer.hinf_norm, note="1.86 is its square root")
compare("H-infinity gain of the printed redesign", printed_limit, printed_redesign.hinf_norm)
compare("H-infinity gain of our redesign", "", redesign.hinf_norm)
compare("redesigned L[0]", "0.1272", redesign.gain[0, 0], note="the printed gain breaks its limit")
compare("redesigned L[1]", "-0.0160", redesign.gain[1, 0])

print("\nAreas of the bounds")
print(f"{'rate':>6}{'p':>6}{'paper':>10}{'lmi':>10}{'minkowski':>11}")
for rate, analysis in analyses.items():
    print_areas(analysis, rate, p=1 - rate)
for p in CASE_2_PROBABILITIES:
    print_areas(case_2_analysis, CASE_2_RATE, p)
area_before = redesign.previous.volume
area_after = redesign.ellipsoid.volume
print(f"The redesign takes the lmi area from {area_before:.1f} to {area_after:.1f}.\n")

# Sets are drawn on the current axes, so they share a figure until `save` closes it.
for rate, analysis in analyses.items():
    bound = analysis.ellipsoid(method="paper")
    rates_plot = bound.plot(label=f"false alarm rate {rate:.2f}")
save(rates_plot, "paper_rates.png", "Fewer false alarms leave an attacker more room")

redesign_plot = redesign.plot()
save(redesign_plot, "paper_redesign.png", "A redesigned gain shrinks the bound")

for p in [0.95, 0.96, 0.98]:
    bound = case_2_analysis.ellipsoid(p, method="paper")
    case_2_plot = bound.plot(label=f"p = {p}")
save(case_2_plot, "paper_case2.png", "Bounds for p beyond 1 - false alarm rate (0.05)")

linestyles = {"paper": ":", "lmi": "--", "minkowski": "-"}
for method, linestyle in linestyles.items():
    bound = lowest_rate_analysis.ellipsoid(method=method)
    bound.plot(label=f'"{method}", area {bound.volume:.0f}', linestyle=linestyle)
exact_set = lowest_rate_analysis.reachable_set()
methods_plot = exact_set.plot(label="the exact set")
save(methods_plot, "reachable_set.png", "Where attacks that raise no alarm can push the error")
