import pytest

from shm_daemon.config.site import Config
from shm_daemon.status.status_socket import ask_daemons
from tests.support.commands import cable


@pytest.mark.parametrize("mode, doubts", [(0o700, []), (0o500, [True])])
def test_no_socket_in_a_read_only_folder_does_not_show_that_no_daemon_runs(tmp_path, mode, doubts):
    tmp_path.chmod(mode)
    found = ask_daemons(Config.model_validate({"site": "x", "state_dir": tmp_path, "cables": [cable("A")]}))
    assert ["may be running" in each for each in found.troubles] == doubts
