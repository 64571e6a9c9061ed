"""The number of devices is fixed when JAX starts, so these tests start new processes."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from devices.worker import problem

import jaxsaddle as js

SCRIPTS = Path(__file__).parent.parent / "devices"


def launch(*arguments, devices):
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    # These tests are about where arrays lie, and would spend their time on optimising kernels.
    environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    return subprocess.Popen(
        [sys.executable, *arguments],
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def outputs_of(*processes):
    try:
        outputs = [process.communicate(timeout=900)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert not any(process.returncode for process in processes), "\n".join(outputs)
    return outputs


@pytest.mark.parametrize("axes", ["auto", "explicit"])
def test_four_simulated_devices(axes):
    (output,) = outputs_of(
        launch("-m", "pytest", "-q", "-k", axes, SCRIPTS / "sharded.py", devices=4)
    )
    assert " passed" in output


def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    outputs = outputs_of(
        *(launch(SCRIPTS / "worker.py", address, rank, devices=1) for rank in "01")
    )
    fun, x0, target = problem()
    single = js.minimize(fun, x0, args=target).value
    assert single == pytest.approx(sum(target - 0.25))
    for output in outputs:
        assert float(re.search(r"value (\S+)", output)[1]) == pytest.approx(
            float(single), rel=1e-12
        )
