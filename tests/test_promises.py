"""What is released keeps working: the record of the public surface."""

import importlib
import re

from tests.public_surface import MODULES, RECORD, promises


def test_nothing_public_goes_or_changes():
    assert set(RECORD.read_text().splitlines()) - set(promises()) == set()


def test_nothing_becomes_public_by_accident():
    assert set(promises()) - set(RECORD.read_text().splitlines()) == set()


def test_the_page_on_the_api_has_every_public_name():
    """Scores and plots are listed on their own pages."""
    page = (RECORD.parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    named = set(re.findall(r"`(?:\w+\.)?(\w+)[`.]", page)) | set(re.findall(r"`(\w+)\.", page))
    for suffix in set(MODULES) - {".metrics", ".viz"}:
        assert set(importlib.import_module(f"segem{suffix}").__all__) - named == set()
