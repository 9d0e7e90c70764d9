"""What the benchmarks share: timing, pinning to cores, and reporting against a target."""

import argparse
import json
import os
import resource
import subprocess
import sys
import time

import jax


def options(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="small sizes; the figures are rough")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    return parser.parse_args()


def timed(function):
    """Seconds for one call, with all of its results waited for; and the result."""
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def warm_seconds(*functions, repeats=3):
    """The best warm time of each function. They take turns, so that all meet the same load."""
    for function in functions:
        timed(function)
    rounds = [[timed(function)[0] for function in functions] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def pin_to_cores(count):
    """Call before JAX first computes, which is when it sizes its thread pool. Linux only."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-count:])


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def in_fresh_process(script, **request):
    """Run `script --child JSON`, which prints its answer as JSON on its last line."""
    command = [sys.executable, str(script), "--child", json.dumps(request)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def report(what, ratio, *, at_least=None, at_most=None, detail=""):
    verdict = ""
    if at_least is not None:
        verdict = f"target >= {at_least:g}: {'met' if ratio >= at_least else 'MISSED'}"
    if at_most is not None:
        verdict = f"target <= {at_most:g}: {'met' if ratio <= at_most else 'MISSED'}"
    print(f"{what:<62}{ratio:>9.2f}x  {verdict:<22}{detail}", flush=True)
