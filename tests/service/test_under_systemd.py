"""The guide to the service, followed under a real systemd. `make test-service` runs this.

A minimal Debian from debootstrap boots in QEMU, with no network. Its second serial port leads to an
emulated board. It needs root, and Debian's debootstrap, e2fsprogs and qemu-system-x86.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from irsd.config import load_config
from sim_hardware.boards.surface import EmulatedSurface
from sim_hardware.daemon_process import OPEN_SOURCE_RIS, write_config
from tests.support.machine import ROOT

BASE = ROOT / "build/service/debian"  # kept from run to run
PACKAGES = "systemd-sysv,udev,dbus,kmod,python3-venv,prometheus,initramfs-tools,linux-image-amd64"
BOOT_LIMIT_S = 1200
PASSED = "every step has passed"
FOLLOWER = """\
[Unit]
After=multi-user.target
SuccessAction=poweroff-force
FailureAction=poweroff-force
[Service]
Type=oneshot
WorkingDirectory=/root
Environment=PATH=/usr/local/bin:/usr/sbin:/usr/bin
ExecStart=/bin/bash -e /root/follow.sh
ExecStopPost=/bin/journalctl --no-pager -n 60 -t irsd -t irsd-edge -t irsd-web
StandardOutput=tty
TTYPath=/dev/ttyS0
"""


def call(*command, **options):
    subprocess.run(list(map(str, command)), check=True, **options)


def guide_blocks(step):
    """Return the shell blocks of one numbered step of the guide."""
    guide = (ROOT / "docs/guides/service.md").read_text("utf-8")
    section = re.search(rf"(?s)\n## {step}\. .*?(?=\n## |$)", guide)[0]
    return re.findall(r"(?s)```sh\n(.*?)```", section)


def debian(folder):
    if not BASE.exists():
        shutil.rmtree(draft := BASE.with_name("draft"), ignore_errors=True)
        draft.mkdir(parents=True)
        call("debootstrap", "--variant=minbase", f"--include={PACKAGES}", "bookworm", draft)
        draft.rename(BASE)
    call("cp", "-a", BASE, folder)
    return folder


def install(root):
    """Take the guide's first step in a chroot, where it is many times quicker than in QEMU."""
    clone = root / "root/irsd"
    listed = subprocess.check_output(["git", "ls-files", "-co", "--exclude-standard"], cwd=ROOT)
    for name in listed.decode().splitlines():
        (clone / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, clone / name)
    download = (sys.executable, "-m", "pip", "download", "--quiet", "--dest", root / "wheels")
    call(*download, "--python-version=3.11", "--only-binary=:all:", f"{clone}[all]", "hatchling")

    offline = {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin", "PIP_NO_INDEX": "1"}
    offline["PIP_FIND_LINKS"] = "/wheels"
    [block] = guide_blocks(1)
    call(shutil.which("chroot"), root, "bash", "-ec", f"cd /root\n{block}", env=offline)
    shutil.rmtree(root / "wheels")


def other_steps():
    rules, check = guide_blocks(2)
    set_port = "sed -i 's|^port = .*|port = \"/dev/ttyS1\"\\ntimeout_s = 2|' /etc/irsd/irsd.toml\n"
    prometheus, _grafana = guide_blocks(5)
    checks = Path(__file__).with_name("checks.sh").read_text()
    return "".join([rules, set_port, check, *guide_blocks(3), prometheus, checks, f"echo {PASSED}"])


@pytest.mark.timeout(2 * BOOT_LIMIT_S)
def test_the_guide_works_under_a_real_systemd(tmp_path):
    assert os.geteuid() == 0, "debootstrap and chroot need root"
    root = debian(tmp_path / "root")
    install(root)
    (root / "root/follow.sh").write_text(other_steps())
    (root / "etc/systemd/system/follow.service").write_text(FOLLOWER)
    call("mke2fs", "-q", "-t", "ext4", "-d", root, disk := tmp_path / "disk", "4G")
    [kernel], [initrd] = BASE.glob("boot/vmlinuz-*"), BASE.glob("boot/initrd.img-*")
    shutil.rmtree(root)

    boot = "root=/dev/vda rw quiet console=ttyS0 panic=-1 systemd.wants=follow.service"
    boot += " systemd.mask=serial-getty@ttyS0.service"
    with EmulatedSurface(load_config(write_config(tmp_path, OPEN_SOURCE_RIS))) as surface:
        try:
            call(
                *("qemu-system-x86_64", "-cpu", "max", "-smp", 2, "-m", 3072, "-no-reboot"),
                *(
                    "-nic",
                    "none",
                    "-display",
                    "none",
                    "-drive",
                    f"file={disk},format=raw,if=virtio",
                ),
                *("-kernel", kernel, "-initrd", initrd, "-append", boot),
                *("-serial", f"file:{tmp_path / 'console'}"),
                *("-chardev", f"serial,id=board,path={tmp_path / 'panel.tty'}"),
                *("-serial", "chardev:board"),
                timeout=BOOT_LIMIT_S,
            )
        finally:
            disk.unlink()
            print(said := (tmp_path / "console").read_text(errors="replace"))
        assert PASSED in said
        assert surface.states().tolist() == [0, 1] * 128
