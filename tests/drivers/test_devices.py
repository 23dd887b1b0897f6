"""Several devices and several processes. Each needs a JAX of its own."""

import socket
import subprocess

import pytest

from tests.support import ROOT, python_command, run_python


@pytest.mark.long
@pytest.mark.parametrize("chosen", ["Auto", "Explicit", "not Auto and not Explicit"])
def test_four_devices(chosen):
    options = "-q", "-p", "no:cacheprovider", "-k", chosen
    assert " passed" in run_python("-m", "pytest", *options, "tests/programs/on_four_devices.py", devices=4)


EXPORT = """
import sys, jax, jax.numpy as jnp, numpy as np, jaxqn
x0, path = np.zeros(400, np.float32), sys.argv[1]
if jax.device_count() == 1:
    solve = jax.jit(lambda x: jaxqn.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), x).x)
    exported = jax.export.export(solve)(x0)
    open(path, "wb").write(exported.serialize())
else:
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("d",))
    call = jax.jit(jax.export.deserialize(bytearray(open(path, "rb").read())).call)
    print(abs(call(jax.device_put(x0, jax.NamedSharding(mesh, jax.P("d")))) - 1).max())
"""


@pytest.mark.long
def test_an_export_from_one_device_takes_sharded_input(tmp_path):
    run_python("-c", EXPORT, tmp_path / "solve")
    assert float(run_python("-c", EXPORT, tmp_path / "solve", devices=4)) < 1e-3


@pytest.mark.long
def test_two_processes():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    commands = [python_command(ROOT / "tests/programs/one_of_two_processes.py", port, rank) for rank in range(2)]
    processes = [subprocess.Popen(**command, stdout=subprocess.PIPE) for command in commands]
    try:
        outputs = [process.communicate(timeout=200)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    for output in outputs:
        success, size, error = output.split("result ")[1].split()[:3]
        assert (success, size) == ("True", "500") and float(error) < 1e-4
