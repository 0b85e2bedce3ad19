"""The present state of the site, as the ``status`` command and the web listener show it."""
