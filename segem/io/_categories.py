"""The classes' names beside a label raster, where GDAL keeps them and QGIS finds them."""

import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import SubElement, fromstring, indent, tostring

from segem._core import Source
from segem._util import atomic
from segem.io._writing import Tagging

_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_OURS = "SEGEM_FORMAT"  # a key of metadata, which GDAL keeps when it adds its statistics


def write_categories(raster: Path, names: Mapping[int, str], source: Source) -> None:
    """Put the names by label in the raster's `.aux.xml`, since GeoTIFF has no tag for them.

    Without names, those that were written for earlier labels are removed.
    """
    path, with_crs = raster.with_name(f"{raster.name}.aux.xml"), Tagging.of(source).sidecar
    if not names:
        with suppress(FileNotFoundError):
            if not with_crs and _OURS.encode() in path.read_bytes():
                path.unlink()
        return
    root = fromstring(with_crs or "<PAMDataset/>")
    band = SubElement(root, "PAMRasterBand", band="1")
    SubElement(SubElement(band, "Metadata"), "MDI", key=_OURS).text = "1"
    categories = SubElement(band, "CategoryNames")
    for label in range(max(names) + 1):
        SubElement(categories, "Category").text = _NOT_IN_XML.sub(" ", names.get(label, ""))
    indent(root)
    with atomic(path) as draft:
        draft.write_text(tostring(root, "unicode"), "utf-8")
