"""A period of the stored history as one printable HTML file, for the bridge's owner."""
