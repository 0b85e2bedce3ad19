"""``python -m shm_daemon``."""

import sys

from shm_daemon.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
