"""Run benchmarks by name, print their tables as Markdown, and store them as JSON."""

import argparse
import functools
from pathlib import Path

import jax

from benchmarks import (
    batches,
    bounded,
    curvature,
    cutest,
    cutest_scipy,
    cutest_units,
    device,
    engines,
    families,
    fits,
    movielens,
    ncn_paper,
    nist,
    nist_fits,
    plateaus,
    report,
    rosenbrock,
    scaling,
    sparse,
    transforms,
    workloads,
)
from benchmarks.constrained import compilation, control, large, power_flow, receding, thomson
from benchmarks.constrained import cutest as constrained
from benchmarks.constrained import families as constrained_families
from benchmarks.dear import atoms, noise
from benchmarks.dear import nist as nist_in_numpy
from benchmarks.errors import coverage, designs, peers
from benchmarks.families import traps
from benchmarks.landscape import minima, saddles

SELF_CONTAINED = {
    "device": device.run,
    "rosenbrock": rosenbrock.single,
    "batches": batches.run,
    "batch-gradients": batches.gradients,
    "compiling": batches.compiling,
    "first-call": rosenbrock.first_call,
    "engines": engines.run,
    "busy": rosenbrock.busy,
    "first-answers": workloads.first_calls,
    "workloads": workloads.run,
    "network": workloads.network_losses,
    "updates": transforms.updates,
    "training": transforms.training,
    "direct-updates": transforms.direct_updates,
    "update-memory": transforms.memory,
    "fine-tuning": plateaus.fine_tuning.run,
    "curvature": curvature.run,
    "smoothing": plateaus.smoothing,
    "step-compile": plateaus.compile_times,
    "fit-saddles": fits.saddles,
    "fit-network": fits.network,
    "fit-large": fits.large,
    "coverage": coverage.run,
    "weak-designs": designs.run,
    "error-peers": peers.run,
    "scaling": scaling.run,
    "sparse": sparse.first_answers,
    "sparse-endings": sparse.endings,
    "sparse-growth": sparse.growth,
    "sparse-errors": sparse.errors,
    "sparse-search": sparse.dense_overhead,
    "families": families.run,
    "families-compiled": functools.partial(families.run, jit=True),
    "traps": traps.run,
    "cutest-small": cutest.small,
    "cutest-moved": cutest.moved,
    "cutest-units": cutest_units.run,
    "cutest-scipy": cutest_scipy.run,
    "atoms": atoms.run,
    "noise": noise.run,
    "saddles": saddles.clusters,
    "saddles-emt": saddles.with_emt,
    "minima": minima.run,
    "cutest-large": cutest.large,
    "bounded-small": bounded.small,
    "bounded-large": bounded.large,
    "constrained": constrained.solved,
    "constrained-families": constrained_families.run,
    "constrained-speed": constrained.speed,
    "constrained-large": large.run,
    "thomson": thomson.run,
    "control": control.run,
    "receding-horizon": receding.run,
    "constrained-compile": compilation.run,
}
ON_MOVIELENS = {
    "movielens-saddles": movielens.saddles,
    "movielens-race": movielens.race,
    "movielens-nonnegative": movielens.nonnegative,
    "plateaus": plateaus.run,
}
ON_NIST = {"nist": nist.run, "nist-fits": nist_fits.run, "nist-numpy": nist_in_numpy.run}
ON_PGLIB = {"power-flow": power_flow.run}
BENCHMARKS = SELF_CONTAINED | ON_NIST | ON_PGLIB | ON_MOVIELENS | {"ncn-paper": ncn_paper.run}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"of {', '.join(BENCHMARKS)}; all but the last by default"
    )
    parser.add_argument("--quick", action="store_true", help="a subset of each benchmark")
    parser.add_argument(
        "--alone", action="store_true", help="on real data, our direct call and few or no peers"
    )
    parser.add_argument("--movielens", type=Path, help="the path of MovieLens 100K's u.data")
    parser.add_argument("--nist", type=Path, help="the folder of NIST's nonlinear .dat files")
    parser.add_argument("--pglib", type=Path, help="the folder of PGLib-OPF's .m files")
    parser.add_argument(
        "--output", type=Path, default=Path("build/benchmarks"), help="for raw results"
    )
    parser.add_argument(
        "--publish", action="store_true", help="write the figures to the manual and its data file"
    )
    options = parser.parse_args()

    names = options.names or [
        *SELF_CONTAINED,
        *(ON_NIST if options.nist else ()),
        *(ON_PGLIB if options.pglib else ()),
        *(ON_MOVIELENS if options.movielens else ()),
    ]
    for name in names:
        if name not in BENCHMARKS:
            parser.error(f"there is no benchmark called {name}")
        data = "nist" if name in ON_NIST else "pglib" if name in ON_PGLIB else "movielens"
        if name not in SELF_CONTAINED and not getattr(options, data):
            parser.error(f"{name} needs --{data}")
    options.output.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    print(report.machine())
    for name in names:
        BENCHMARKS[name](options)
        report.store(name, report.DATA if options.publish else options.output / "figures.json")
        if options.publish:
            report.PAGE.write_text(report.page_with_figures(), "utf-8")


if __name__ == "__main__":
    main()
