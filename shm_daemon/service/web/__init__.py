"""The read-only web listener: the page, its API and the metrics. Imported only with an ``http`` section."""
