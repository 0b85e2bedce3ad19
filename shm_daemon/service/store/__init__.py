"""What the daemon keeps in ``state_dir``. docs/store.md describes the format."""
