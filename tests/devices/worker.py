"""One of two processes that solve a problem together. It prints the value that it reaches."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxsaddle as js


def problem():
    def fun(x, target):
        return jnp.sum((x**2 - target) ** 2 + x**2)

    return fun, np.zeros(256), np.linspace(1, 2, 256)


if __name__ == "__main__":
    address, rank = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        address,
        2,
        int(rank),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
    sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "d"), jax.P("d"))
    fun, *arrays = problem()
    x0, target = (jax.make_array_from_callback(a.shape, sharding, a.__getitem__) for a in arrays)
    solution = js.minimize(fun, x0, args=target)
    assert solution.success, solution
    assert not solution.x.is_fully_addressable
    print(f"value {float(solution.value)!r}")
