"""A period of the stored history as one printable HTML file, for the bridge's owner.

Python gathers the facts and draws the charts. The sections, tables and sentences are Jinja2 templates. In order:

- ``period`` widens the period to whole steps, and chooses the resolution at which it is read.
- ``gather`` reads the stores into the ``facts``. ``gains`` works out what the period added to a cable's fatigue.
- ``findings`` decides what the first page says: the headline, what needs attention, and what cannot be told.
- ``figures`` says what each chart shows, and ``chart`` turns that into SVG paths and labels.
- ``document`` fills in ``templates/report.html``, which includes one template for each part.

``templating`` sets up Jinja2 and the escaping of a user's text, and ``wording`` formats numbers and times.
"""
