"""What is released keeps working: the record of the public surface."""

import importlib
import re

import segem
from tests.public_surface import MODULES, RECORD, promises


def test_nothing_public_goes_or_changes():
    assert set(RECORD.read_text().splitlines()) - set(promises()) == set()


def test_nothing_becomes_public_by_accident():
    assert set(promises()) - set(RECORD.read_text().splitlines()) == set()


def test_the_loss_of_a_setting_would_be_noticed(monkeypatch):
    def without_by(self, k="auto", **settings):
        if "by" in settings:
            raise TypeError("by")
        init(self, k, **settings)

    init = segem.ImageSegmenter.__init__
    monkeypatch.setattr(segem.ImageSegmenter, "__init__", without_by)
    assert "segem.ImageSegmenter(by=)" in set(RECORD.read_text().splitlines()) - set(promises())


def test_the_page_on_the_api_has_every_public_name():
    """Scores and plots are listed on their own pages."""
    page = (RECORD.parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    named = set(re.findall(r"`(?:\w+\.)?(\w+)[`.]", page)) | set(re.findall(r"`(\w+)\.", page))
    for suffix in set(MODULES) - {".metrics", ".viz"}:
        assert set(importlib.import_module(f"segem{suffix}").__all__) - named == set()
