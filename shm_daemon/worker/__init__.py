"""A worker process, which decodes payloads and runs the monitors of its share of the cables and structures.

``main`` reads orders from a pipe and answers each with a report; ``protocol`` declares both. ``runtime`` carries an
order out, with one ``runner`` for each cable or structure, and ``report_builder`` turns the monitors' events into the
report's messages. ``tracker_guard`` times the trackers and survives their exceptions, ``load`` measures what the cables
cost, and ``spectrum`` computes the page's spectrum on request.
"""
