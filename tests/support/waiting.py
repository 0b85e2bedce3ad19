import time
from pathlib import Path

# Only a failing test waits this long, so it can be generous to a busy machine.
PATIENCE_S = 120.0


def wait_for(condition, what, pause_s=0.02):
    """Return the first true value of ``condition()``."""
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(pause_s)
    return value


def is_running(pid):
    """An orphan that has ended counts as gone, even where no init process collects it."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def children(pid):
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        try:
            state, parent = stat.read_text().rpartition(")")[2].split()[:2]
        except (OSError, ValueError):
            continue
        if int(parent) == pid and state != "Z":
            found.append(int(stat.parent.name))
    return sorted(found)
