"""The classes' names beside a label raster, where GDAL keeps them and QGIS finds them."""

import re
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

from segem._util import atomic, cause
from segem.errors import FileError

_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write_categories(raster: Path, names: Mapping[int, str]) -> None:
    """Put the names by label in the raster's `.aux.xml`, in place of those of earlier labels.

    GeoTIFF has no tag for them. All else in that file stays, such as a CRS.
    """
    path = raster.with_name(f"{raster.name}.aux.xml")
    root = _read(path)
    if (band := root.find("PAMRasterBand[@band='1']")) is None:
        band = ElementTree.SubElement(root, "PAMRasterBand", band="1")
    if (earlier := band.find("CategoryNames")) is not None:
        band.remove(earlier)
    elif not names:
        return
    if names:
        categories = ElementTree.SubElement(band, "CategoryNames")
        for label in range(max(names) + 1):
            text = _NOT_IN_XML.sub(" ", names.get(label, ""))
            ElementTree.SubElement(categories, "Category").text = text
    if len(root) == 1 and not len(band):
        path.unlink()
        return
    ElementTree.indent(root)
    with atomic(path) as draft:
        draft.write_text(ElementTree.tostring(root, "unicode"), "utf-8")


def _read(path: Path) -> ElementTree.Element:
    try:
        return ElementTree.parse(path).getroot()
    except FileNotFoundError:
        return ElementTree.Element("PAMDataset")
    except (OSError, ElementTree.ParseError) as error:
        raise FileError(f"{path}: cannot be read ({cause(error)}); delete it") from error
