"""Several devices. JAX fixes their number when it starts, so each case is a process of its own."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent


def launch(case, devices, *arguments):
    settings = {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    settings |= {"JAX_PLATFORMS": "cpu", "no_proxy": "127.0.0.1"}
    command = [
        sys.executable,
        "-W",
        "error",
        "-m",
        f"tests.on_devices.{case}",
        *map(str, arguments),
    ]
    return subprocess.Popen(
        command, cwd=ROOT, env=os.environ | settings, stderr=subprocess.PIPE, text=True
    )


def assert_all_pass(*processes):
    try:
        for process in processes:
            errors = process.communicate(timeout=300)[1]
            assert process.returncode == 0, errors
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize("case", ["batches", "parameters", "one_large_problem"])
def test_on_eight_devices(case):
    assert_all_pass(launch(case, 8))


def test_a_batch_over_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    assert_all_pass(*(launch("two_processes", 1, rank, port) for rank in (0, 1)))
