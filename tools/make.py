"""Sets up .venv and runs a job, with no `make`, as in: python tools/make.py demo"""

import os
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
OLDEST = VENV / "oldest"
DEVICE = VENV / "device"
WORKERS = "5"  # on two cores: many tests wait for a process or a serial line
TESTED_TORCH = "torch==2.13.0"
# The tests that lean most on the libraries' versions.
LEANING = ["tests/irsd/cli", "tests/irsd/config", "tests/irsd/wire", "tests/released"]
# Of those, the ones that take too long to run twice.
SLOW = [
    "irsd/cli/commands/test_calibrate",
    "irsd/cli/commands/test_experiments",
    "released/test_calls",
]
# Some of each layer.
QUICK = [
    *("tests/drivers/test_codecs.py", "tests/released/test_formats.py"),
    *("tests/sim_hardware/test_room.py", "tests/irsd/model", "tests/irsd/config"),
    *("tests/irsd/wire", "tests/irsd/files/recordings", "tests/irsd/files/patterns"),
    *("tests/irsd/solvers/test_stored.py", "tests/irsd/sounding/tracking/test_track.py"),
    *("tests/irsd/sounding/tracking/test_bank.py", "tests/irsd/surface/test_links.py"),
    *("tests/irsd/daemon/test_demand.py", "tests/irsd/offload/test_schedule.py"),
    *("tests/irsd/radios/test_one_device.py", "tests/irsd/web/test_api.py"),
    "tests/irsd/cli/commands/test_operate.py",
]


def python_of(venv: Path) -> Path:
    return venv / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def run(*arguments: object, venv: Path = VENV) -> None:
    if status := subprocess.call([python_of(venv), *map(str, arguments)], cwd=ROOT):
        sys.exit(status)


def install(extra: str = "") -> None:
    """Each extra is installed once for each version of pyproject.toml."""
    if not python_of(VENV).exists() and subprocess.call([sys.executable, "-m", "venv", VENV]):
        sys.exit(1)
    done = VENV / f".has-{extra or 'core'}"
    if not done.exists() or done.stat().st_mtime < (ROOT / "pyproject.toml").stat().st_mtime:
        run("-m", "pip", "install", "--quiet", "--editable", f".[{extra}]" if extra else ".")
        done.touch()


def demo() -> None:
    install()
    run("-m", "sim_hardware", "demo", "--scene", "cameras", "--seconds", 3)
    run("-m", "sim_hardware", "demo", "--seconds", 5)
    run("-m", "sim_hardware", "demo", "--scene", "walk")


def page() -> None:
    install("web")
    run("-m", "sim_hardware", "page")


def test() -> None:
    install("dev")
    if sys.platform == "linux":
        run("-m", "pytest", "-n", WORKERS, "--dist", "loadgroup")
    else:
        print("Most tests need Linux's pseudo-terminals, so these are the others.")
        run("-m", "pytest", "tests/portable", "tests/released", "tests/irsd/model")


def test_quick() -> None:
    install("dev")
    run("-m", "pytest", "-q", "-n", "2", "--dist", "loadgroup", *QUICK)


def test_device() -> None:
    """Install a device as the manual says, in a fresh environment, and offload from it."""
    install("dev")
    run("-m", "venv", "--clear", "--without-pip", DEVICE)
    run("-m", "pip", "--python", DEVICE, "install", "--quiet", "--no-compile", "./device")
    run("-m", "pytest", "-q", "tests/device/test_fresh_install.py")


def test_vision() -> None:
    """Run the tutorial on frames, with its real model. That downloads PyTorch and the model."""
    install("dev")
    run("-m", "pip", "install", "--quiet", TESTED_TORCH)
    install("vision")
    run("-m", "pytest", "-q", "tests/vision/test_real_model.py")


def test_service() -> None:
    """Follow the guide to the service under a real systemd, in QEMU. It needs root."""
    install("dev")
    run("-m", "pytest", "-q", "tests/service/test_under_systemd.py")


def lint() -> None:
    install("dev")
    run("-m", "ruff", "check", ".")
    run("-m", "ruff", "format", "--check", ".")
    run("-m", "mypy")
    run("-c", "import importlinter.cli; importlinter.cli.lint_imports_command()")


def docs() -> None:
    """A broken link is a warning, and any warning fails the build."""
    install("dev" if (VENV / ".has-dev").exists() else "docs")
    flags = ["--check"] if "CI" in os.environ else []
    run("tools/reference.py", *flags)
    run("-m", "sphinx", "--quiet", "--fail-on-warning", "--fresh-env", "docs", "build/docs")
    print(f"The manual is at {(ROOT / 'build/docs/index.html').as_uri()}")


def benchmark() -> None:
    install("bench")
    flags = ["--data", os.environ["DATA"]] if "DATA" in os.environ else []
    run("tools/benchmark.py", *flags)


def set_up() -> None:
    install("dev")


def set_up_oldest() -> None:
    """Install the oldest versions that pyproject.toml allows, and compile the solver on them."""
    import tomllib

    install("dev")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    requirements = list(project["dependencies"])
    for extra in ("plots", "radios", "web"):
        requirements += project["optional-dependencies"][extra]
    pins = [requirement.replace(">=", "==") for requirement in requirements]
    tools = ["pytest", "pytest-timeout", "pytest-xdist", "hypothesis"]
    run("-m", "venv", "--without-pip", OLDEST)
    run("-m", "pip", "--python", OLDEST, "install", "--quiet", *pins, *tools, "-e", ".")
    os.environ["NUMBA_CACHE_DIR"] = str(OLDEST / "cache")  # or each would undo the other's
    run("-c", "import irsd.solvers.fast", venv=OLDEST)


def test_oldest() -> None:
    set_up_oldest()
    slow = [f"--ignore=tests/{name}.py" for name in SLOW]
    run("-m", "pytest", "-q", "-n", WORKERS, *LEANING, *slow, venv=OLDEST)


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("irsd needs Python 3.11 or later: run this with one, or `make PYTHON=python3.11`")
    jobs = {
        job.__name__.replace("_", "-"): job
        for job in (
            demo,
            page,
            test,
            test_quick,
            test_device,
            test_vision,
            test_service,
            lint,
            docs,
            benchmark,
            set_up,
            set_up_oldest,
            test_oldest,
        )
    }
    if len(sys.argv) != 2 or sys.argv[1] not in jobs:
        sys.exit(f"give one job: {', '.join(jobs)}")
    # Or each of the tests' processes would compile all the Python again.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    signal.signal(signal.SIGINT, lambda *_: None)  # the job gets Ctrl-C too, and must tidy up
    jobs[sys.argv[1]]()
