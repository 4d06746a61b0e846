"""The parts of the HTML page, with its templates, its script and its styles.

`tabs` gathers what `section.html` needs for one result. The words and the `listings` are written into the
HTML, so they show where scripts are off. The pictures are drawn by `report.js`, from the JSON of `payload`.
Users' text is escaped by the templates, and the script inserts it only as text.
"""
