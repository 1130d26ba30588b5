"""Starts a Python child for numerical work, which its parent can stop whatever it is doing."""

import os
import subprocess
import sys

# Work is spread over cores by processes, so threads inside NumPy would only compete with them.
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def launch(module: str, *descriptors: int, stdout: int) -> "subprocess.Popen[bytes]":
    """Runs `module.serve(*descriptors)`, with those descriptors open and this process's imports.

    The child leads its own process group, so a Ctrl-C reaches only the parent. Its stdin is an
    unbuffered pipe that closes when the parent ends, by whatever means: `serve` must then exit.
    """
    call = f"{module}.serve({', '.join(map(str, descriptors))})"
    boot = f"import sys; sys.path[:] = sys.argv[1:]; import {module}; {call}"
    return subprocess.Popen(
        [sys.executable, "-c", boot, *sys.path],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=stdout,
        pass_fds=descriptors,
        env=os.environ | _ONE_THREAD,
        process_group=0,
    )
