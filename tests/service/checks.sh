# Runs in the virtual machine, after the guide's steps. Each line must succeed.

# await COMMAND: repeats it until it succeeds. The test's own time limit ends it otherwise.
await() { until eval "$1"; do sleep 1; done; }
logged() { journalctl -q -u "$1" | grep "$2" >/dev/null; }
daemon_pid() { systemctl show --value -p MainPID irsd; }

echo "== the daemon is ready, and has its board on a real serial port"
systemctl is-active irsd
await "irsd status | grep 'panel1 *up'"

echo "== an estimate is solved, and reaches the board"
/opt/irsd/bin/python -c "
import numpy as np
np.savez('h.npz', h_d=np.full((1, 1), 1e-5), cascade=1e-6 * np.array([[[1, -1] * 128]]))"
irsd send h.npz -c /etc/irsd/irsd.toml

echo "== Prometheus scrapes the daemon"
await "promtool query instant http://127.0.0.1:9090 irsd_panel_up | grep '=> 1'"

echo "== a reload works, even with no /bin/kill"
rm -f /bin/kill
before=$(daemon_pid)
systemctl reload irsd
await "logged irsd reloaded"
[ "$(daemon_pid)" = "$before" ]

echo "== the edge server and the page start, the first with the lines for a GPU"
for part in edge web; do
    irsd write $part-unit > /etc/systemd/system/irsd-$part.service
done
mkdir /etc/systemd/system/irsd-edge.service.d
sed -n 's/^#   //p' /etc/systemd/system/irsd-edge.service \
    > /etc/systemd/system/irsd-edge.service.d/gpu.conf
systemctl enable --now irsd-edge irsd-web
await "irsd status | grep 'edge *up'"
grep "^Groups:.*\b$(getent group render | cut -d: -f3)\b" \
    "/proc/$(systemctl show --value -p MainPID irsd-edge)/status"
irsd offload tcp://127.0.0.1:5580 --device ue1 --tasks 1 --items 2
await "/opt/irsd/bin/python -c \"
from urllib.request import urlopen
urlopen('http://127.0.0.1:9480/api/status')\" 2>/dev/null"

echo "== the watchdog restarts a daemon that hangs"
kill -STOP "$before"
await "logged irsd 'Watchdog timeout'"
await '[ "$(daemon_pid)" != "$before" ] && systemctl is-active irsd'
await "irsd status | grep 'panel1 *up'"
