import functools
import time

from tests.reference.delayed_loops import analysis_of, delayed_oven, oven_pi

LOAD = {"disturbances": {"room": (19, 21)}}
LOOPS = {
    "plain": {},
    "a load": LOAD,
    "a load and a wide range": LOAD | {"input_range": {"heat": (0, 100)}},
    "a load and a range that clips": LOAD | {"input_range": {"heat": (38, 43)}},
}


def verdict(samples, options, horizon):
    """Sample and tune a loop, and find the attack that shows it unsafe."""
    seconds = 2 * samples - 0.5
    analysis = analysis_of(delayed_oven(seconds, **options), oven_pi(seconds), horizon=horizon)
    report = analysis.safety({"temperature": (None, 185)}, risk=1e-6)
    assert report.verdicts == ("shown unsafe",)


def processor_seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def verdicts():
    yield "loop", "horizon", "10 samples", "100 samples", "300 samples", "100 / 10"
    verdict(1, {}, None)
    for name, options in LOOPS.items():
        # With 300 samples, a loop that clips takes minutes.
        lengths = (10, 100) if "clips" in name else (10, 100, 300)
        for has_horizon in False, True:
            spent = []
            for samples in lengths:
                horizon = 6 * samples + 100 if has_horizon else None
                work = functools.partial(verdict, samples, options, horizon)
                spent.append(processor_seconds(work))
            cells = [f"{seconds:.2f} s" for seconds in spent] + [""] * (3 - len(spent))
            horizon_text = "6 dead times + 100" if has_horizon else "none"
            yield name, horizon_text, *cells, f"{spent[1] / spent[0]:.0f}"
