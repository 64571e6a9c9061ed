"""Every call sees the current function and data, and equal computations compile once."""

import dataclasses
import gc
import os
import subprocess
import sys
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.sparse
from support import compilations, well

import jaxsaddle as js

TARGET = None


def misfit(x, target):
    return jnp.sum((x - target) ** 2)


@dataclasses.dataclass
class Model:
    target: object

    def loss(self, x):
        return misfit(x, self.target)


def in_a_frame():
    frame = pandas.DataFrame({"y": [0.0]})

    def change(target):
        frame.loc[0, "y"] = target[0]

    return lambda x, frame: misfit(x, frame["y"].to_numpy()), (frame,), change


def in_a_dataclass():
    model = Model(None)
    return lambda x, model: model.loss(x), (model,), lambda new: setattr(model, "target", new)


def in_a_bound_method():
    model = Model(None)
    return model.loss, (), lambda new: setattr(model, "target", new)


def in_a_global():
    return lambda x: misfit(x, TARGET), (), lambda new: globals().update(TARGET=new)


def in_place():
    target = np.zeros(1)
    return lambda x: misfit(x, target), (), lambda new: np.copyto(target, new)


def in_a_python_number():
    box = types.SimpleNamespace()
    return lambda x: misfit(x, box.target), (), lambda new: setattr(box, "target", new.item())


def in_a_sparse_matrix():
    matrix = scipy.sparse.csr_array([[1.0]])

    def change(target):
        matrix.data[:] = 1 / target

    return lambda x, matrix: misfit(matrix @ x[None], 1), (matrix,), change


@pytest.mark.parametrize(
    "build",
    [
        in_a_frame,
        in_a_dataclass,
        in_a_bound_method,
        in_a_global,
        in_place,
        in_a_python_number,
        in_a_sparse_matrix,
    ],
)
def test_a_change_between_two_solves_is_seen(build, dtype):
    fun, args, change = build()
    for target in (1.0, 5.0):
        change(np.array([target]))
        solution = js.minimize(fun, 0.0, args=args)
        assert solution.success and solution.x == pytest.approx(target)


def test_every_entry_point_sees_a_change():
    model, solver = Model(None), js.PGD(0.25)
    for target in (np.ones(1), np.full(1, 5.0)):
        model.target = target
        assert js.certify(model.loss, 0.0).grad_norm == 2 * target
        assert js.hessian(lambda x: x * model.loss(x), 0.0) == -4 * target
        assert solver.step(model.loss, solver.init(model.loss, 0.0)).x == target / 2


def test_a_derivative_reaches_an_attribute():
    model = Model(jnp.ones(1))
    js.minimize(model.loss, 0.0)

    def minimum(target):
        model.target = 3 * target
        return js.minimize(model.loss, 0.0).x

    assert jax.grad(minimum)(jnp.ones(1)) == pytest.approx(3)


def test_functions_that_differ_only_in_a_custom_rule():
    def with_slope(factor):
        fun = jax.custom_jvp(lambda x: x**2)
        fun.defjvps(lambda tangent, _, x: factor * x * tangent)
        return fun

    assert [js.hessian(with_slope(factor), 1.0).item() for factor in (2.0, 7.0)] == [2, 7]


def test_a_corrected_rule_reaches_the_derivative_of_a_solve(float32):
    def slope(factor):
        double = jax.custom_jvp(lambda a: 2 * a)
        double.defjvps(lambda tangent, *_: factor * tangent)
        return jax.grad(lambda a: js.minimize(lambda x: (x - double(a)) ** 2, 0.0).x)(1.0)

    assert [slope(7.0), slope(2.0)] == [7, 2]


def test_callbacks_that_are_equal_but_act_differently():
    @dataclasses.dataclass(frozen=True)
    class Frozen:
        name: str

        def __call__(self):
            return np.float64(self.factor)

    class Equal:
        __call__ = Frozen.__call__

        def __init__(self, name):
            pass

        def __eq__(self, other):
            return True

        def __hash__(self):
            return 0

    def curvature(kind, factor):
        callback, like = kind("same"), jax.ShapeDtypeStruct((), float)
        object.__setattr__(callback, "factor", factor)
        return js.hessian(lambda x: jax.pure_callback(callback, like) * x**2, 1.0).item()

    for kind in (Frozen, Equal):
        assert [curvature(kind, factor) for factor in (1.0, 3.0)] == [2, 6]


def inside_an_inner_jit():
    target = np.zeros(1)
    return lambda x: jax.jit(lambda x: misfit(x, target))(x), lambda new: target.fill(new)


def in_an_array_of_no_dimensions():
    target = np.zeros(())
    return lambda x: misfit(x, target), target.fill


def inside_a_loop():
    target = np.zeros((), jnp.result_type(float))  # JAX itself keeps a stale copy of a cast one.
    return lambda x: jax.lax.fori_loop(0, 1, lambda *_: misfit(x, target), 0.0), target.fill


def in_a_backward_rule():
    model, square = Model(0.0), jax.custom_vjp(lambda x: x**2)
    square.defvjp(lambda x: (square(x), x), lambda x, bar: (2 * bar * (x - model.target),))
    return square, lambda new: setattr(model, "target", new)


@pytest.mark.parametrize(
    "build", [inside_an_inner_jit, in_an_array_of_no_dimensions, inside_a_loop, in_a_backward_rule]
)
def test_a_hidden_change_is_seen_as_jax_grad_sees_it(build, dtype):
    """The second function repeats the first one's program, whose objects have since changed."""
    (first, change_first), (second, change_second) = build(), build()
    for fun, change, target, solver in [
        (first, change_first, 1.0, js.NCN()),
        (first, change_first, 5.0, js.NCN()),
        (second, change_second, 1.0, js.PGD(0.1)),
    ]:
        change(target)
        assert js.minimize(fun, 0.0, max_steps=0).grad == jax.grad(fun)(0.0) == -2 * target
        assert solver.init(fun, 0.0).grad == -2 * target


def test_functions_that_differ_only_inside_a_loop_or_a_callback():
    def in_loop(factor):
        return lambda x: jax.lax.scan(lambda total, _: (total + factor * x**2, 0), 0.0, length=2)[0]

    def in_callback(factor):
        like = jax.ShapeDtypeStruct((), float)
        return lambda x: jax.pure_callback(lambda: np.float64(2 * factor), like) * x**2

    for build in (in_loop, in_callback):
        assert [js.hessian(build(factor), 1.0).item() for factor in (1.0, 3.0)] == [4, 12]


EXPECTED_PROGRAMS = pytest.mark.parametrize(
    ("jit", "programs"), [(False, ["newton_model"]), (True, ["run"])]
)


@EXPECTED_PROGRAMS
def test_one_compilation_for_new_lambdas(jit, programs):
    with compilations() as seen:
        for size in range(1, 5):
            data = np.full(7, float(size))
            # Softplus and ReLU have custom rules, which are new objects in each trace.
            solution = js.minimize(
                lambda x, data=data: misfit(jax.nn.softplus(x), jax.nn.relu(data)), 0.0, jit=jit
            )
            assert jax.nn.softplus(solution.x) == pytest.approx(size)
    assert sorted(seen) == programs


@EXPECTED_PROGRAMS
def test_one_compilation_for_any_kind_of_number(jit, programs):
    with compilations() as seen:
        for target in (1.0, 2, np.float64(3)):
            assert (
                js.minimize(lambda x, c: (x - c) ** 2 + 0.125, 0, args=target, jit=jit).x == target
            )
    assert sorted(seen) == programs


@pytest.mark.parametrize(
    "build",
    [
        lambda k: None,
        lambda k: js.PGD(0.1 / (1 + k), interval=50 + k),
        lambda k: js.NCN.published(k + 1e-9),
    ],
    ids=["default", "PGD", "NCN.published"],
)
@pytest.mark.parametrize("jit", [False, True])
def test_one_compilation_for_new_numbers(build, jit):
    seen_first, keys = 0, [None, 1, jax.random.key(2), jax.random.PRNGKey(3)]
    with compilations() as seen:
        for k in range(10):
            tolerances = {"gtol": 1e-8 * k, "ctol": k, "max_steps": 900 + k} if k else {}
            x0 = [[k, 1], np.array([k, 1.0]), jnp.array([k, 1.0])][k % 3]
            settings = {"key": keys[k % 4], "solver": build(k), "jit": jit} | tolerances
            js.minimize(well, x0, args=1.0 + k, **settings)
            seen_first = seen_first if k else len(seen)
    assert len(seen) == seen_first <= (1 if jit else 3)


@pytest.mark.parametrize("jit", [False, True])
def test_a_thousand_solves_keep_nothing_alive(jit):
    def census():
        gc.collect()
        return len(jax.live_arrays()), len(gc.get_objects())

    def solve(count):
        for target in range(count):
            model = Model(jnp.full(1, float(target)))
            js.minimize(model.loss, 0.0, jit=jit)
        return weakref.ref(model), weakref.ref(model.target)

    solve(10)
    arrays, objects = census()
    references = solve(1000)
    later_arrays, later_objects = census()
    assert later_arrays <= arrays and later_objects < objects + 1000
    assert [reference() for reference in references] == [None, None]


SOLVE_AND_LOG = """
import jax, jaxsaddle as js
jax.config.update("jax_log_compiles", True)
print(float(js.minimize(lambda x, a: (x - a) ** 2, 0.0, args={target}, jit=True).x))
"""


def test_a_second_process_uses_the_persistent_cache(tmp_path):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.2",
    }
    for target, is_cached in ((2.0, False), (3.0, True)):
        command = [sys.executable, "-c", SOLVE_AND_LOG.format(target=target)]
        run = subprocess.run(command, env=os.environ | cache, capture_output=True, text=True)
        assert float(run.stdout) == pytest.approx(target)
        assert ("cache hit for 'jit_jaxsaddle_run'" in run.stderr) == is_cached
