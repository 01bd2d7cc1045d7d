"""Keeping GDAL off the network, where a file names others for it to open."""

import os
from pathlib import Path

import rasterio

from segem.errors import InputError
from segem.io._formats import is_tiff, is_vrt
from segem.io._vrt import sources_of

# Formats that hold their own pixels. Others may describe a web service, or a list of addresses.
_PLAIN_DRIVERS = (
    *("JP2OpenJPEG", "PNG", "JPEG", "GIF", "BMP", "WEBP", "PNM", "HFA", "ENVI", "EHdr"),
    *("AAIGrid", "DTED", "SRTMHGT", "USGSDEM", "NITF", "GRIB", "netCDF", "SAGA", "RST"),
)


def require_local_sources(vrt: Path) -> None:
    """Raise InputError unless all that a VRT draws on is a raster file on this machine."""
    waiting, seen = [vrt.resolve()], set()
    while waiting:
        if (path := waiting.pop()) in seen:
            continue
        seen.add(path)
        for name, source, is_raw in sources_of(path):
            if "://" in name or name.startswith("/vsi"):
                raise InputError(
                    f"its source {name} is not a local file, and segem does not reach the network "
                    "or into archives; make a local copy with gdal_translate"
                )
            if not os.path.isfile(source):  # noqa: PTH113 (Path's may raise)
                raise InputError(f"its source {name} is missing, or is not a file")
            if is_raw:
                continue
            require_local_companions(source)
            if is_vrt(source):
                waiting.append(source.resolve())
            elif not is_tiff(source) and not any(_opens(source, d) for d in _PLAIN_DRIVERS):
                raise InputError(
                    f"its source {name} is not a plain raster file; make one with gdal_translate"
                )


def require_local_companions(path: Path) -> None:
    """GDAL opens a mask or overviews beside a raster whatever they hold, a VRT included."""
    for ending in (".msk", ".ovr", ".MSK", ".OVR"):
        companion = path.with_name(path.name + ending)
        if os.path.isfile(companion) and not is_tiff(companion):  # noqa: PTH113
            raise InputError(f"{companion.name} beside it is not a TIFF; move that away")


def _opens(path: Path, driver: str) -> bool:
    try:
        rasterio.open(path.absolute(), driver=driver).close()
    except rasterio.RasterioIOError:
        return False
    return True
