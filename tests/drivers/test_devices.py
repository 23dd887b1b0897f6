"""Several devices and several processes. Each needs a JAX of its own."""

import socket
import subprocess

import pytest

from tests.support import ROOT, python_command, run_python


@pytest.mark.long
def test_four_devices():
    assert " passed" in run_python(
        "-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/programs/on_four_devices.py", devices=4
    )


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
