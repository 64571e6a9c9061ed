"""``least_squares`` and ``uncertainty`` with every default on NIST's 54 fits."""

import functools
import warnings

import jax
import numpy as np
import optimistix
import scipy.optimize

import jaxsaddle as js
from benchmarks import nist_data
from benchmarks.harness import general_loops, warm_times
from benchmarks.nist import DECADES, MARGINS, UNIT_DRAWS, Judge
from benchmarks.report import table
from benchmarks.solvers import OURS

TIGHT = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)


def digits(found, certified):
    """Those of the worst entry, up to the 11 that NIST gives."""
    error = np.max(np.abs(np.asarray(found, float) / certified - 1))
    return float(np.clip(-np.log10(max(error, 1e-11)), 0, 11)) if np.isfinite(error) else 0.0


def _peers(residuals):
    """Each with the tolerances at which it is about as accurate as our defaults."""
    values, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))

    def by_scipy(x0, *args):
        with warnings.catch_warnings(action="ignore"):
            settings = TIGHT | {"args": args, "max_nfev": 10_000}
            return scipy.optimize.least_squares(values, np.asarray(x0), jacobian, **settings).x

    @jax.jit
    def by_optimistix(x0, *args):
        solver = optimistix.LevenbergMarquardt(rtol=1e-12, atol=1e-15)
        return optimistix.least_squares(
            lambda x, args: residuals(x, *args), solver, x0, args, max_steps=2000, throw=False
        ).value

    return {"SciPy": by_scipy, "optimistix": by_optimistix}


def measure(fit, dtype, with_peers=True):
    """A record for each start and draw of the units. Draw 0 is plain, and has the peers."""

    def residuals(x, units, columns):
        return fit.residuals(x * units, columns)

    solve = jax.jit(lambda x0, *args: js.least_squares(residuals, x0, args=args))
    answer = jax.jit(lambda *inputs: (lambda s: (s.x, s.success))(solve(*inputs)))  # As the peers'.
    judge, peers = Judge(fit, dtype), _peers(residuals)
    random = np.random.default_rng(list(fit.name.encode()))
    exponents = random.uniform(-1, 1, (1 + UNIT_DRAWS, len(fit.parameters))) * DECADES[dtype]
    exponents[0] = 0
    for draw, units in enumerate((10**exponents).astype(dtype)):
        for number, start in enumerate(fit.starts, 1):
            with jax.enable_x64(dtype == "float64"), general_loops() as general:
                inputs = jax.device_put(((start / units).astype(dtype), units, fit.columns))
                solution = js.least_squares(residuals, inputs[0], args=inputs[1:], jit=False)
                errors = js.uncertainty(residuals, solution.x, args=inputs[1:]).standard_errors
            found = np.asarray(solution.x, float) * units
            is_right, is_improvable = judge(found)
            record = {
                "label": f"{fit.name}/{number}",
                "draw": draw,
                "steps": int(solution.steps),
                "success": bool(solution.success),
                "is_strict": bool(solution.certificate.is_strict),
                "is_settled_at_once": not general.called,
                "is_right": is_right,
                "is_improvable": is_improvable,
                "digits": {OURS: digits(found, fit.parameters)},
                "deviations": digits(np.asarray(errors) * units, fit.deviations),
            }
            if with_peers and draw == 0 and dtype == "float64":
                calls = {name: functools.partial(peer, *inputs) for name, peer in peers.items()}
                record["digits"] |= {name: digits(c(), fit.parameters) for name, c in calls.items()}
                calls[OURS] = functools.partial(answer, *inputs)
                calls[OURS]()
                record["seconds"] = warm_times(calls, seconds=0.1, rounds=3)
            yield record
    jax.clear_caches()


def summarize(dtype, records):
    draws = [[r for r in records if r["draw"] == draw] for draw in range(1 + UNIT_DRAWS)]
    counts = {
        "Succeeds at the certified sum": lambda r: r["success"] and r["is_right"],
        "Settled by the strict test": lambda r: r["is_settled_at_once"],
        "Six digits": lambda r: r["digits"][OURS] >= 6,
        "Deviations to two digits": lambda r: r["deviations"] >= 2,
        "Strict, but SciPy improves it": lambda r: r["is_strict"] and r["is_improvable"],
        "Any success that SciPy improves": lambda r: r["success"] and r["is_improvable"],
    }
    rows = [[name, *(sum(map(holds, draw)) for draw in draws)] for name, holds in counts.items()]
    rows += [["Mean digits", *(f"{np.mean([r['digits'][OURS] for r in d]):.2f}" for d in draws)]]
    header = ["", "Plain units", *(f"Draw {draw + 1}" for draw in range(UNIT_DRAWS))]
    table(f"least_squares on NIST, {len(draws[0])} fits in {dtype}", header, rows)
    wrong = {r["label"] for r in records if not (r["success"] and r["is_right"])}
    print(f"- It misses {', '.join(sorted(wrong)) or 'none'}")

    def race(name):
        timed = [r for r in draws[0] if "seconds" in r]
        both = [r for r in timed if min(r["digits"][OURS], r["digits"][name]) >= 6]
        ratio = np.exp(np.mean([np.log(r["seconds"][name] / r["seconds"][OURS]) for r in both]))
        return name, len(both), f"{np.mean([r['digits'][name] for r in timed]):.2f}", f"{ratio:.2f}"

    if "seconds" in records[0]:
        header = ["Solver", "Six digits", "Mean digits", "Warm ÷ ours, where both have six"]
        table("The peers", header, map(race, records[0]["seconds"]))


def run(options):
    warnings.filterwarnings("ignore", "This point is no minimum")  # The table counts these.
    fits = [nist_data.load(options.nist, name) for name in nist_data.MODELS]
    for dtype in MARGINS:
        chosen = fits[:: 6 if options.quick else 1]
        summarize(dtype, [r for fit in chosen for r in measure(fit, dtype, not options.alone)])
