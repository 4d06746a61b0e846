"""Names made of markup, and the reading of a page without a browser."""

import html
import json
import re

MARKUP = "</script><script>alert(1)</script><!--$\\frac{$"
IMAGE = '<img src=x onerror="alert(2)">'
FORMULA, FIRST, SITE = '=HYPERLINK("x"),1', "<b>{b}$a^$", "@<i>site</i>"


def data_of(page):
    return [json.loads(text) for text in re.findall(r'<script type="application/json">(.*?)</script>', page)]


def words_of(page):
    """Give the text that shows without scripts."""
    body = re.sub(r"<script.*?</script>", "", page.split("<body>")[1], flags=re.DOTALL)
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())


def labels_of(column):
    return [column["labels"][code] for code in column["codes"]]


def page_of(result, folder):
    result.report(folder / "report.html")
    return (folder / "report.html").read_text(encoding="utf-8")
