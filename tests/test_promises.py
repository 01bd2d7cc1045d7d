"""What is released keeps working: the record of the public surface."""

from tests.public_surface import RECORD, promises


def test_nothing_public_goes_or_changes():
    assert set(RECORD.read_text().splitlines()) - set(promises()) == set()


def test_nothing_becomes_public_by_accident():
    assert set(promises()) - set(RECORD.read_text().splitlines()) == set()
