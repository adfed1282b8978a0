"""Runs the benchmarks one after another, each in a new process with one thread. Run nothing beside them."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

NAMES = ["sparse_contact", "combs"]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", choices=NAMES, help="all by default")
threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
failed = []
for name in parser.parse_args().names or NAMES:
    print(f"== {name}", flush=True)
    if subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")], env=os.environ | threads).returncode:
        failed.append(name)
sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
