"""The files that a virtual raster draws on, read from its XML without GDAL."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

# What names another file in a VRT. GDAL ignores case, and takes attributes as it does elements.
_SOURCES = ("sourcefilename", "sourcedataset", "dempath")
_SOURCE_KEYS = ("x_dataset", "y_dataset", "z_dataset", "rpc_dem")


def sources_of(vrt: Path) -> Iterator[tuple[str, Path, bool]]:
    """Each file that a VRT names: as written, as GDAL will find it, and if it is bare samples."""
    for parent in ElementTree.parse(vrt).iter():
        is_raw = _attributes(parent).get("subclass", "").lower() == "vrtrawrasterband"
        for key, value in _attributes(parent).items():
            if key in _SOURCES:
                yield value, Path(value), False
        for element in parent:
            tag, attributes = element.tag.rpartition("}")[2].lower(), _attributes(element)
            key = attributes.get("key", attributes.get("name", "")).lower()
            is_argument = tag == "argument" and "filename" in key
            if tag in _SOURCES or key in _SOURCE_KEYS or is_argument:
                name = (element.text or "").strip()
                is_relative = attributes.get("relativetovrt", "1" if is_raw else "0") != "0"
                yield name, vrt.parent / name if is_relative else Path(name), is_raw


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {key.lower(): value for key, value in element.attrib.items()}
