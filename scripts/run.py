"""Set up a virtual environment in the checkout, then run the example, the tests or the checks.

python3 scripts/run.py example      fit the egsingle data and print the posterior summary
python3 scripts/run.py test         run all but the slow tests; further arguments go to pytest
python3 scripts/run.py slow         run the slow tests
python3 scripts/run.py check        run ruff and mypy
python3 scripts/run.py benchmark    install the peers and run scripts/benchmark.py
python3 scripts/run.py cards        compile for GPUs, with none at hand
python3 scripts/run.py gpu          on an NVIDIA card: run its tests, and then the benchmarks
python3 scripts/run.py reproduce    repeat the paper's studies with scripts/reproduce_paper.py
python3 scripts/run.py intervals    check the intervals with scripts/check_intervals.py
python3 scripts/run.py families     check binomial and count fits with scripts/check_families.py
python3 scripts/run.py smooths      check the bands of smooths with scripts/check_smooths.py
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")

FORMULA = "math ~ year + (1 + year | schoolid/childid)"
PYTEST = ["-m", "pytest", "-n", "2", "--dist", "loadfile"]
TASKS = {
    "example": ("", [["-m", "streamvi", "fit", "examples/data/egsingle.csv", FORMULA]]),
    "test": ("[dev]", [[*PYTEST, "-m", "not slow"]]),
    "slow": ("[dev]", [[*PYTEST, "-m", "slow"]]),
    "check": (
        "[dev]",
        [["-m", "ruff", "check"], ["-m", "ruff", "format", "--check"], ["-m", "mypy"]],
    ),
    "benchmark": ("[benchmark]", [["scripts/benchmark.py"]]),
    "cards": ("", [["scripts/compile_for_cards.py"]]),
    "gpu": (
        "[cuda,dev,benchmark]",
        [
            ["-c", "import jax; print(jax.devices('gpu'))"],
            ["-m", "pytest", "tests/test_gpu.py"],
            ["scripts/benchmark.py", "--rounds", "1"],
        ],
    ),
    "intervals": ("", [["scripts/check_intervals.py"]]),
    "families": ("[examples]", [["scripts/check_families.py"]]),
    "smooths": ("", [["scripts/check_smooths.py"]]),
    "reproduce": ("[benchmark]", [["scripts/reproduce_paper.py"]]),
}


def python(*arguments: str) -> None:
    if status := subprocess.run([PYTHON, *arguments], cwd=ROOT).returncode:
        sys.exit(status)


def install(extras: str) -> None:
    """Install the package, unless this very specification already has been."""
    specification = (ROOT / "pyproject.toml").read_bytes() + f"{ROOT}{extras}".encode()
    stamp = ENVIRONMENT / f"installed-{hashlib.sha256(specification).hexdigest()[:16]}"
    if not (stamp.exists() and PYTHON.exists()):
        print(f"Installing streamvi{extras} into {ENVIRONMENT} ...", file=sys.stderr, flush=True)
        if not PYTHON.with_stem("pip").exists():
            venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
        python("-m", "pip", "install", "--quiet", "--editable", f".{extras}")
        stamp.touch()


def main(arguments: list[str]) -> None:
    if not arguments or arguments[0] not in TASKS:
        sys.exit(__doc__)
    if sys.version_info < (3, 11):  # noqa: UP036 - this script runs before pip can say so
        sys.exit("streamvi needs Python 3.11 or later.")
    extras, commands = TASKS[arguments[0]]
    install(extras)
    for command in commands:
        python(*command, *arguments[1:])


if __name__ == "__main__":
    main(sys.argv[1:])
