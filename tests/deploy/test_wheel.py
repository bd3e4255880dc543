import os
import sys
import zipfile

from hatchling.builders.wheel import WheelBuilder

from tests.support.machine import ROOT, run


def test_a_wheel_runs_the_demo_and_writes_its_files_with_no_extras(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(site := tmp_path / "site")
    for extra in ("matplotlib", "pymanopt", "hypothesis", "fastapi", "uvicorn", "websockets"):
        (site / f"{extra}.py").write_text("raise ImportError")
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}

    demo = ("-m", "sim_hardware", "demo", "--seconds", 0, "--solver", "bcd")
    printed = run(sys.executable, *demo, **options).stdout
    assert "formula predicts for them, on the emulated channel" in printed
    assert "\x1b" not in printed

    irsd = (sys.executable, "-m", "irsd")
    assert "irsd[web]" in run(*irsd, "web", status=1, **options).stderr
    assert (site / "irsd/web/static/page.js").exists()
    run(*irsd, "write", "all", "out", **options)
    for source in [*ROOT.glob("configs/**/*.*"), *ROOT.glob("systemd/*")]:
        assert (tmp_path / "out" / source.relative_to(ROOT)).read_bytes() == source.read_bytes()
    (site / "irsd/_shipped/systemd/irsd.service").write_text("from the wheel")
    assert run(*irsd, "write", "unit", **options).stdout == "from the wheel"
    assert "differs" in run(*irsd, "write", "all", "out", status=2, **options).stderr
