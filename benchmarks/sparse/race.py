"""Times are CPU seconds. Each first answer is taken in a process of its own."""

import jax
import numpy as np

import jaxsaddle as js
from benchmarks.harness import cpu_seconds, in_new_process, peak_gigabytes
from benchmarks.report import table
from benchmarks.sparse import peers
from benchmarks.sparse.problems import CASES, build
from benchmarks.workloads.jobs import JOBS
from jaxsaddle._function._call import Call
from jaxsaddle._function._output import AS_VALUE, Reading
from jaxsaddle._solve._sparsity import sparse_if_possible

SIZE = 10_000
MARGIN = 1e-9  # Of our value, for a peer to count as low.


def _started():
    jax.config.update("jax_enable_x64", True)
    jax.jit(lambda x: x + 1)(1.0)  # The first compilation of a process also starts XLA.


def _ending(solution):
    kind = js.Kind(int(solution.certificate.kind)).name
    return kind + ", in float64" * ("finished in float64" in solution.message)


def _structure(case):
    reading = Reading(loss=case.loss) if case.loss else AS_VALUE
    return sparse_if_possible(Call.of(case.fun, case.start, case.data, reading)).sparsity.structure


def _ours(name, size):
    _started()
    case = build(name, size)
    solution, seconds = cpu_seconds(case.solve)
    assert solution.certificate.is_strict, (name, solution.message)
    return seconds, float(solution.value), int(solution.steps), peak_gigabytes()


def _peer(name, structure, target):
    _started()
    case = build(name, SIZE)
    solve = peers.least_squares if case.loss else peers.pounce
    value, seconds = cpu_seconds(lambda: solve(case, structure, target))
    return "SciPy" if case.loss else "POUNCE", seconds, value <= target


def first_answers(options):
    ratios = []

    def row(name):
        seconds, value, steps, _ = in_new_process(_ours, name, SIZE)
        given = _structure(build(name, SIZE)), value + MARGIN * abs(value)
        peer, its_seconds, is_as_low = in_new_process(_peer, name, *given)
        # A peer that is still higher when its time is up would have taken longer.
        counts = is_as_low or its_seconds > seconds
        ratios.extend([seconds / its_seconds] * counts)
        ratio = f"{seconds / its_seconds:.2f}" if counts else ""
        ending = "as low" if is_as_low else "higher"
        return name, steps, f"{seconds:.2f}", peer, ending, f"{its_seconds:.2f}", ratio

    def rows():
        yield from map(row, [*CASES][:: 4 if options.quick else 1])
        yield "Geometric mean", *[""] * 5, f"{np.exp(np.mean(np.log(ratios))):.2f}"

    header = ["Problem", "Our steps", "Ours, s", "Peer", "It ends", "Its time, s", "Ratio"]
    table("The first answer, at about 10,000 variables", header, rows())


def endings(options):
    def ending(name, dtype, is_shuffled):
        with jax.enable_x64(dtype == "float64"):
            return _ending(build(name, SIZE, seed=1, is_shuffled=is_shuffled).solve())

    columns = [("float64", True), ("float32", False), ("float32", True)]
    header = ["Problem", *(dtype + ", shuffled" * is_shuffled for dtype, is_shuffled in columns)]
    names = [*CASES][:: 4 if options.quick else 1]
    table("Endings", header, ([name, *(ending(name, *c) for c in columns)] for name in names))


def _one_factorisation(name, size):
    """With its ordering, of a definite matrix that has the problem's pattern."""
    from jaxsaddle.linalg._sparse_factor import Factorizer

    _started()
    structure = _structure(build(name, size))
    values = -np.ones(structure.hessian.pattern.nnz)
    seconds = cpu_seconds(lambda: Factorizer(structure.triangle).positives(values, 10.0))[1]
    return seconds, structure.cost.bytes / 1e9


def growth(options):
    def row(name, size):
        seconds, _, steps, memory = in_new_process(_ours, name, size)
        factor_seconds, factor_memory = in_new_process(_one_factorisation, name, size)
        times = f"{seconds:.1f}", f"{factor_seconds:.2f}", f"{seconds / factor_seconds:.0f}"
        return name, f"{size:,}", steps, *times, f"{memory:.2f}", f"{factor_memory:.3f}"

    sizes = [10**4, 10**5, 10**6][: 2 if options.quick else 3]
    header = ["Problem", "Variables", "Steps", "Seconds", "One factorisation, s", "Ratio"]
    header += ["Peak memory, GB", "The factor, GB"]
    rows = (row(name, size) for name in ("smoother", "allen cahn") for size in sizes)
    table("Growth on a chain and on a plane grid", header, rows)


def _errors(name):
    _started()
    case = build(name, 9000)
    fit, fitting = cpu_seconds(case.solve)
    only = np.arange(9000) >= 8997
    found, seconds = cpu_seconds(lambda: js.uncertainty(case.fun, fit, args=case.data, only=only))
    assert found.is_minimum and np.isfinite(found.covariance).all()
    return name, f"{fitting:.2f}", f"{seconds:.2f}", f"{seconds / fitting:.2f}"


def errors(options):
    rows = (in_new_process(_errors, name) for name in ("pose graph", "robust pose graph"))
    table("The errors of one pose among 3,000", ["Problem", "Fit, s", "Errors, s", "Ratio"], rows)


def _overhead(job):
    _started()
    fun, x0, args = JOBS[job](np.random.default_rng(0))
    first = cpu_seconds(lambda: js.minimize(fun, x0, args=args))[1]
    call = Call.of(fun, x0, args)
    found, seconds = cpu_seconds(lambda: sparse_if_possible(call).sparsity)
    assert found is None
    return job, f"{first:.2f}", f"{1e3 * seconds:.1f}", f"{seconds / first:.1%}"


def dense_overhead(options):
    """The search uses the product that the verdict compiles anyway, so it is timed warm."""
    rows = (in_new_process(_overhead, job) for job in ("147 atoms", "Multinomial regression"))
    table("The search on dense problems", ["Job", "First answer, s", "Search, ms", "Share"], rows)
