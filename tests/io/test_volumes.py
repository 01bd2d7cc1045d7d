"""Volumes are read as other programs wrote them, and written so that other programs agree."""

import gzip
import itertools
import shutil
import sys
import traceback
import tracemalloc
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import imagecodecs
import nibabel as nib
import nrrd
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
import tifffile
import zarr
from PIL import Image
from pydicom import uid
from scipy.spatial.transform import Rotation

from segem._core import ReadOptions
from segem.errors import FileError, InputError
from segem.io import aligned, find_volumes, open_volume, volume_of, with_spacing, write_volume

PATIENT = "Roe^Jane"
BANDS = ReadOptions(channels="bands")
DATA = np.random.default_rng(0).integers(0, 4000, (7, 20, 24)).astype(np.uint16)  # (Z, Y, X)
TURN = Rotation.from_euler("xyz", [20, -35, 50], degrees=True).as_matrix()
AFFINE = nib.affines.from_matvec(TURN * [0.5, 0.75, -2], [10, -20, 30])  # for (X, Y, Z)


def nifti(folder, name="scan.nii.gz", data=DATA.T, affine=AFFINE, kind=nib.Nifti1Image):
    image = kind(data, affine)
    image.set_qform(affine, "scanner")
    image.header["descrip"] = image.header["aux_file"] = image.header["intent_name"] = PATIENT
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", PATIENT.encode()))
    image.to_filename(folder / name)
    return folder / name


def header(values, **fields):
    data = pydicom.Dataset()
    data.SOPClassUID, data.SeriesInstanceUID, data.SeriesNumber = uid.CTImageStorage, "1.2.3", 3
    data.PatientName = data.SeriesDescription = PATIENT
    data.set_pixel_data(values, "MONOCHROME2", 13)
    data.update(fields)
    return data


def place(z, tilt=0.0):
    return {
        "ImagePositionPatient": (TURN @ [0, tilt * z, 2 * z] + [5, 6, 7]).round(5).tolist(),
        "ImageOrientationPatient": TURN.T[:2].ravel().round(8).tolist(),
        "PixelSpacing": [0.75, 0.5],
    }


def dicom(folder, name="scan", data=DATA, tilt=0.0, prefix="IM", change=None, **fields):
    """Neither the names nor the instance numbers are in order."""
    (folder := folder / name).mkdir(exist_ok=True)
    for z, values in enumerate(data):
        part = header(values, InstanceNumber=z * 5 % 7, **place(z, tilt) | fields)
        if change:
            change(part, z)
        part.save_as(folder / f"{prefix}{z * 3 % 7}", enforce_file_format=True)
    return folder


def enhanced(folder):
    def groups(**sequences):
        item = pydicom.Dataset()
        for name, fields in sequences.items():
            setattr(item, f"{name}Sequence", [inner := pydicom.Dataset()])
            inner.update(fields)
        return item

    position, orientation, spacing = place(0)
    data = header(DATA[::-1], SOPClassUID=uid.EnhancedCTImageStorage)
    data.SharedFunctionalGroupsSequence = [
        groups(
            PlaneOrientation={orientation: place(0)[orientation]},
            PixelMeasures={spacing: place(0)[spacing]},
        )
    ]
    data.PerFrameFunctionalGroupsSequence = [
        groups(PlanePosition={position: place(z)[position]}) for z in range(7)[::-1]
    ]
    data.save_as(folder / "scan.dcm", enforce_file_format=True)
    return folder / "scan.dcm"


def itk_nrrd(folder, name="scan.nrrd", compress=True):
    image = sitk.GetImageFromArray(DATA)
    image.SetSpacing((0.5, 0.75, 2)), image.SetOrigin((1, 2, 3)), image.SetDirection(TURN.ravel())
    image.SetMetaData("patient", PATIENT)
    sitk.WriteImage(image, folder / name, compress)
    return folder / name


def ome_tiff(folder, data=DATA, axes="ZYX"):
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.75, "PhysicalSizeZ": 2000}
    metadata = {"axes": axes, "Name": PATIENT, "PhysicalSizeZUnit": "nm", **sizes}
    tifffile.imwrite(path := folder / "scan.ome.tif", data, metadata=metadata, compression="zlib")
    return path


def imagej(folder, data=DATA, axes="ZYX", name="scan.tif", z=2):
    metadata = {"axes": axes, "unit": "um", "spacing": z, "Info": PATIENT}
    tifffile.imwrite(folder / name, data, imagej=True, resolution=(2, 4 / 3), metadata=metadata)
    return folder / name


def ome_zarr(folder, version=3, data=DATA[None, None]):
    axes = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    moves = [
        {"type": "scale", "scale": [1, 1, 2, 0.75, 0.5]},
        {"type": "translation", "translation": [0, 0, 3, 2, 1]},
    ]
    levels = [{"path": "s0", "coordinateTransformations": moves}]
    metadata = {"multiscales": [{"name": PATIENT, "axes": axes, "datasets": levels}]}
    metadata = metadata if version == 2 else {"ome": {"version": "0.5", **metadata}}
    group = zarr.create_group(folder / "scan.ome.zarr", zarr_format=version, attributes=metadata)
    group.create_array("s0", shape=data.shape, dtype=data.dtype)[:] = data
    return folder / "scan.ome.zarr"


def slices(folder, pattern="z{}.png"):
    (folder := folder / "scan").mkdir(exist_ok=True)
    for z, values in enumerate(DATA):
        Image.fromarray(values).save(folder / pattern.format(z + 7))
    Image.new("L", (5, 5)).save(folder / "preview.jpg")
    return folder


def pages(folder):
    for values in DATA:
        tifffile.imwrite(folder / "scan.tif", values, append=True)
    return folder / "scan.tif"


MEDICAL = {
    "nii.gz": nifti,
    "nii": lambda folder: nifti(folder, "scan.nii"),
    "dicom": dicom,
    "enhanced": enhanced,
    "nrrd": itk_nrrd,
    "nhdr": lambda folder: itk_nrrd(folder, "scan.nhdr", compress=False),
}
MICROSCOPY = {"ome": ome_tiff, "imagej": imagej, "zarr3": ome_zarr}
MICROSCOPY["zarr2"] = lambda folder: ome_zarr(folder, 2)
FORMATS = MEDICAL | MICROSCOPY | {"slices": slices, "pages": pages}
FORMATS["nifti2"] = lambda folder: nifti(folder, kind=nib.Nifti2Image)


def as_stored(volume):
    values = volume.read()
    return values.transpose(2, 1, 0, 3) if volume.slow_axis == 2 else values


def labels_of(volume, folder, dtype=np.uint8):
    def read(window):
        return volume.read(window)[..., 0] % 5

    return write_volume(folder / "out" / volume.stem, "labels", volume, read, dtype, is_labels=True)


def fractions_of(volume, folder):
    def read(window):
        return volume.read(window) / [1, 2, 4]

    return write_volume(folder / "out" / volume.stem, "proba", volume, read, "f4", ["a", "<é", "c"])


def contents(path):
    data = b"".join(p.read_bytes() for p in [path, *path.rglob("*")] if p.is_file())
    data = gzip.decompress(data) if path.suffix == ".gz" else data
    return data.replace(b"\0", b"")  # ImageJ's text is UTF-16


def refusal(source, options=ReadOptions()):  # noqa: B008
    with pytest.raises(FileError) as caught:
        open_volume(source, options).read()
    assert str(source) in str(caught.value)
    assert PATIENT not in "".join(traceback.format_exception(caught.value))
    return str(caught.value)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_format_is_read_and_written_without_the_patient(kind, tmp_path):
    volume = open_volume(path := FORMATS[kind](tmp_path))
    assert (volume.stem, volume.channels, volume.dtype) == ("scan", 1, np.uint16)
    np.testing.assert_array_equal(as_stored(volume)[..., 0], DATA)
    window = np.s_[2:5, 3:9, 1:6]
    with ThreadPoolExecutor(3) as pool:
        for part in pool.map(open_volume(path).read, [window] * 3):
            np.testing.assert_array_equal(part, volume.read()[window])
    if kind in ("slices", "pages"):
        assert volume.spacing is volume.unit is None
    else:
        assert PATIENT.encode() in contents(path)
        assert volume.spacing[:: -1 if volume.slow_axis else 1] == pytest.approx((2, 0.75, 0.5))
        assert volume.unit == ("µm" if kind in MICROSCOPY else "mm")

    measured = with_spacing(volume, (3, 4, 5), "nm")
    assert (measured.spacing, measured.unit) == ((3, 4, 5), "nm")
    for written, values in [
        (labels_of(measured, tmp_path), volume.read() % 5),
        (labels_of(measured, tmp_path, np.uint32), volume.read() % 5),
        (fractions_of(measured, tmp_path), volume.read() / [1, 2, 4]),
    ]:
        assert PATIENT.encode() not in contents(written)
        again = aligned(open_volume(written, BANDS), volume)
        np.testing.assert_array_equal(again.read(), values)
        np.testing.assert_allclose(again.affine, volume.affine, atol=1e-5)
    assert not list((tmp_path / "out").glob(".*"))


@pytest.mark.parametrize("kind", [*MEDICAL, "tilted"])
def test_itk_finds_the_outputs_on_the_source(kind, tmp_path):
    path = dicom(tmp_path, tilt=0.7) if kind == "tilted" else MEDICAL[kind](tmp_path)
    files = sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(path)) if path.is_dir() else path
    source, volume = sitk.ReadImage(files), open_volume(path)
    labels = sitk.ReadImage(labels_of(volume, tmp_path))
    fractions = sitk.ReadImage(fractions_of(volume, tmp_path))
    first = fractions[..., 0] if fractions.GetDimension() == 4 else fractions
    for index in [(0, 0, 0), (23, 0, 1), (2, 19, 6)]:
        point = source.TransformIndexToPhysicalPoint(index)
        at = labels.TransformPhysicalPointToIndex(point)
        assert labels[at] == source[index] % 5 and np.ravel(first[at])[0] == source[index]
        for image in (labels, first):
            np.testing.assert_allclose(image.TransformIndexToPhysicalPoint(at), point, atol=1e-3)
        if kind != "tilted":
            ours = volume.affine @ [*(at if volume.slow_axis else at[::-1]), 1]
            np.testing.assert_allclose(ours[:3] * [-1, -1, 1], point, atol=1e-3)


def test_a_tilted_gantry_shears_the_affine_and_not_the_voxels_size(tmp_path):
    volume = open_volume(dicom(tmp_path, tilt=0.7))
    last = np.multiply(place(6, 0.7)["ImagePositionPatient"], [-1, -1, 1])
    written = nib.load(path := labels_of(volume, tmp_path))
    np.testing.assert_allclose((written.affine @ [0, 0, 6, 1])[:3], last, atol=1e-4)
    assert volume.spacing == pytest.approx((2, 0.75, 0.5), rel=1e-5)
    sitk.WriteImage(sitk.ReadImage(path), drawn := tmp_path / "mask.nrrd")
    np.testing.assert_array_equal(aligned(open_volume(drawn), volume).read()[..., 0], DATA % 5)


def test_nifti_keeps_both_forms_and_applies_its_scaling_and_unit(tmp_path):
    image = nib.Nifti1Image(DATA.T[..., None] / 7 - 3, AFFINE, nib.Nifti1Header(endianness=">"))
    image.set_data_dtype(np.int16)
    image.set_qform(np.diag([-0.5, 0.75, 2, 1]), "scanner"), image.set_sform(AFFINE, "mni")
    image.header.set_xyzt_units("micron")
    image.to_filename(path := tmp_path / "scan.nii")
    volume, source = open_volume(path), nib.load(path)
    assert (volume.unit, volume.dtype, volume.shape) == ("µm", np.float32, (24, 20, 7))
    np.testing.assert_allclose(volume.read(), source.get_fdata(), atol=1e-4)
    written = nib.load(labels_of(volume, tmp_path))
    assert written.shape == volume.shape and written.header.get_xyzt_units()[0] == "micron"
    for form in ("get_qform", "get_sform"):
        np.testing.assert_equal(getattr(written, form)(True), getattr(source, form)(True))


def test_tifffile_finds_the_calibration(tmp_path):
    with tifffile.TiffFile(fractions_of(open_volume(imagej(tmp_path)), tmp_path)) as file:
        assert (file.series[0].axes, file.series[0].shape) == ("ZCYX", (7, 3, 20, 24))
        assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (2, "um")
        assert file.pages.first.resolution == pytest.approx((2, 4 / 3))
    unitless = open_volume(labels_of(with_spacing(volume_of(DATA), (3, 1, 2), None), tmp_path))
    assert (unitless.spacing, unitless.unit) == ((3, 1, 2), None)
    array = with_spacing(volume_of(DATA), (2, 0.75, 0.5), "um")
    for volume in (open_volume(ome_tiff(tmp_path)), array):
        with tifffile.TiffFile(labels_of(volume, tmp_path, np.uint32)) as file:
            pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
            assert [pixels[f"PhysicalSize{a}"] for a in "ZYX"] == pytest.approx([2, 0.75, 0.5])
            np.testing.assert_array_equal(file.asarray(), DATA % 5)


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_follows_the_specification(version, tmp_path):
    group = zarr.open_group(fractions_of(open_volume(ome_zarr(tmp_path, version)), tmp_path))
    metadata = group.attrs["ome"] if version == 3 else group.attrs
    (scales,), array = metadata["multiscales"], group["0"]
    assert [axis["name"] for axis in scales["axes"]] == list("czyx")
    assert scales["datasets"][0]["coordinateTransformations"] == [
        {"type": "scale", "scale": [1, 2, 0.75, 0.5]},
        {"type": "translation", "translation": [0, 3, 2, 1]},
    ]
    if version == 2:
        assert (scales["version"], array.metadata.dimension_separator) == ("0.4", "/")
    else:
        assert (metadata["version"], array.metadata.dimension_names) == ("0.5", tuple("czyx"))
    np.testing.assert_array_equal(array[1], DATA / 2)


ENCODERS = {
    uid.JPEGLosslessSV1: lambda v: imagecodecs.jpeg8_encode(v, lossless=True, bitspersample=16),
    uid.JPEGLSLossless: imagecodecs.jpegls_encode,
    uid.JPEG2000Lossless: lambda v: imagecodecs.jpeg2k_encode(v.view("i2"), codecformat="j2k"),
    uid.RLELossless: None,
    uid.DeflatedExplicitVRLittleEndian: None,
    uid.ImplicitVRLittleEndian: None,
}


@pytest.mark.parametrize("syntax", ENCODERS, ids=lambda syntax: syntax.keyword)
def test_dicom_is_decompressed_and_each_slice_rescaled(syntax, tmp_path):
    signed = DATA.astype(np.int16) - 2000

    def change(part, z):
        part.RescaleSlope, part.RescaleIntercept = 1 + z / 2, -1024
        if syntax == uid.RLELossless:
            part.compress(syntax)
        elif encode := ENCODERS[syntax]:
            part.PixelData = pydicom.encaps.encapsulate([bytes(encode(signed[z].view("u2")))])
        part.file_meta.TransferSyntaxUID = syntax

    values = open_volume(path := dicom(tmp_path, data=signed, change=change)).read()[..., 0]
    np.testing.assert_array_equal(values, signed * (1 + np.arange(7) / 2)[:, None, None] - 1024)
    (path / "IM4").write_bytes((path / "IM4").read_bytes()[:-40])
    assert "IM4" in (message := refusal(path)) and "cut off" in message


def test_dicom_passes_over_what_is_no_slice(tmp_path):
    path = dicom(tmp_path)
    scouts = {"SeriesInstanceUID": "1.9", "ImageType": ["ORIGINAL", "PRIMARY", "LOCALIZER"]}
    dicom(tmp_path, data=DATA[:3, :9], prefix="SCOUT", **scouts)
    dicom(tmp_path, data=DATA[:1], prefix="REF", ImageOrientationPatient=[1, 0, 0, 0, 0, 1])
    samples = Path(pydicom.__file__).parent / "data" / "test_files"
    for name in ("dicomdirtests/DICOMDIR", "test-SR.dcm", "SC_rgb_rle.dcm", "README.txt"):
        shutil.copy(samples / name, path)
    np.testing.assert_array_equal(open_volume(path).read()[..., 0], DATA)


def test_a_faulty_dicom_series_is_refused(tmp_path):
    path = dicom(tmp_path)
    assert "2-D image" in refusal(path / "IM0")
    shutil.copy(path / "IM3", path / "copy")
    assert "doubled: copy and IM3" in refusal(path)
    (path / "copy").unlink(), (path / "IM3").unlink()
    assert "missing, or they are unevenly spaced: IM0 and IM6 lie 4 mm" in refusal(path)
    dicom(tmp_path), dicom(tmp_path, data=DATA[:1, :9])
    assert "differ in size" in refusal(path)
    dicom(tmp_path), dicom(tmp_path, prefix="X", SeriesInstanceUID="1.2.4", SeriesNumber=4)
    assert "2 series (series 3, 7 slices, such as IM0; series 4" in refusal(path)


def test_a_cut_off_last_slice_does_not_pass_for_a_shorter_series(tmp_path):
    whole = (last := dicom(tmp_path) / "IM4").read_bytes()
    for size in range(132, len(whole) - DATA[0].nbytes + 30, 13):
        last.write_bytes(whole[:size])
        assert "cut off" in refusal(last.parent)


def test_a_faulty_folder_of_slices_is_refused(tmp_path):
    path = slices(tmp_path)
    assert "2-D image" in refusal(path / "z7.png")
    shutil.copy(path / "z9.png", path / "z09.png")
    assert "doubled: z09.png and z9.png" in refusal(path)
    (path / "z09.png").unlink(), (path / "z9.png").unlink()
    assert "missing between z8.png and z10.png" in refusal(path)
    Image.fromarray(DATA[0, :9]).save(path / "z9.png")
    assert "z9.png has 24 x 9 pixels" in refusal(path)
    assert "more than one series" in refusal(slices(tmp_path, "mask{}.png"))
    shutil.rmtree(path), slices(tmp_path, "z{}_c1.tif")
    assert "more than one series" in refusal(slices(tmp_path, "z{}_c2.tif"))


def test_tiffs_that_are_no_volume_are_refused(tmp_path):
    assert "2-D image" in refusal(imagej(tmp_path, DATA[:3], "CYX"))
    assert "segem video" in refusal(imagej(tmp_path, DATA, "TYX"))
    (tmp_path / "scan.tif").unlink()
    tifffile.imwrite(pages(tmp_path), DATA[0, :9], append=True)
    assert "differ in size" in refusal(tmp_path / "scan.tif")


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("share", [0.02, 0.6, 0.97])
def test_a_cut_off_file_is_refused(kind, share, tmp_path):
    path = FORMATS[kind](tmp_path)
    file = max((p for p in tmp_path.rglob("*") if p.is_file()), key=lambda p: p.stat().st_size)
    whole = file.read_bytes()
    file.write_bytes(whole[: max(140, int(len(whole) * share))])
    assert "cut off" in refusal(path)


def test_gzips_checksum_is_checked(tmp_path):
    data = bytearray((path := nifti(tmp_path)).read_bytes())
    data[-6] ^= 1
    path.write_bytes(data)
    assert "damaged" in refusal(path)


@pytest.mark.parametrize("kind", ["nifti", "nrrd", "ome", "imagej", "zarr", "dicom"])
def test_a_fourth_axis_is_bands_only_when_asked(kind, tmp_path):
    both = np.stack([DATA, DATA // 2])
    if kind == "nrrd":
        kinds = {"kinds": ["domain"] * 3 + ["time"], "encoding": "bzip2"}
        nrrd.write(str(path := tmp_path / "scan.nrrd"), both.T, kinds)
    elif kind == "dicom":
        dicom(tmp_path, EchoTime=5)
        path = dicom(tmp_path, data=both[1], prefix="A", EchoTime=80)
    else:
        path = {
            "nifti": lambda: nifti(tmp_path, data=both.T),
            "ome": lambda: ome_tiff(tmp_path, both, "TZYX"),
            "imagej": lambda: imagej(tmp_path, both, "TZYX"),
            "zarr": lambda: ome_zarr(tmp_path, data=both[:, None]),
        }[kind]()
    assert "time series" in refusal(path) and 'channels="bands"' in refusal(path)
    np.testing.assert_array_equal(as_stored(open_volume(path, BANDS)), np.moveaxis(both, 0, 3))
    second = open_volume(path, ReadOptions(bands=(2,)))
    np.testing.assert_array_equal(as_stored(second)[..., 0], both[1])
    assert "no band 3" in refusal(path, ReadOptions(bands=(3,)))


def test_a_mask_is_turned_to_fit_and_another_grid_refused(tmp_path):
    volume = open_volume(path := nifti(tmp_path))
    window = np.s_[3:9, 1:4, 2:5]
    for order, flips in zip(
        itertools.permutations(range(3)), itertools.product([-1, 1], repeat=3), strict=False
    ):
        nib.load(path).as_reoriented(np.c_[order, flips]).to_filename(tmp_path / "mask.nii")
        mask = aligned(open_volume(tmp_path / "mask.nii"), volume)
        np.testing.assert_array_equal(mask.read(window), volume.read(window))
    for other in (volume_of(DATA.T), open_volume(imagej(tmp_path))):
        np.testing.assert_array_equal(aligned(other, volume).read(), volume.read())

    shifted = AFFINE @ nib.affines.from_matvec(np.eye(3), [0, 0.5, 0])
    for other, like, words in [
        (open_volume(nifti(tmp_path, "a.nii", affine=shifted)), volume, "shifted or turned"),
        (open_volume(nifti(tmp_path, "b.nii", DATA.T[1:])), volume, "23 x 20 x 7"),
        (volume_of(DATA), volume, "7 x 20 x 24"),
        (open_volume(imagej(tmp_path, z=3)), open_volume(ome_tiff(tmp_path)), "0.003 x"),
    ]:
        with pytest.raises(InputError, match=f"another grid.*{words}.*resample"):
            aligned(other, like)


def test_several_files_are_bands(tmp_path):
    nib.load(nifti(tmp_path, "t2.nii", DATA.T / 2)).slicer[::-1].to_filename(tmp_path / "t2.nii.gz")
    paths = [nifti(tmp_path, "t1.nii"), tmp_path / "t2.nii.gz"]
    volume = open_volume(paths, ReadOptions(bands=(2, 1)))
    assert (volume.band_names, volume.stem) == (("t2", "t1"), "t1")
    np.testing.assert_array_equal(volume.read(), DATA.T[..., None] / [2, 1])


def test_an_array_is_not_copied_and_its_mask_is_nan():
    assert np.shares_memory(volume_of(DATA).read(), DATA)
    masked = volume_of(np.ma.masked_less(DATA, 99)).read()[..., 0]
    np.testing.assert_array_equal(np.isnan(masked), DATA < 99)
    first = volume_of(np.stack([DATA, DATA + 1]), ReadOptions(channel_axis=0, bands=(2,)))
    np.testing.assert_array_equal(first.read(np.s_[1:3, :, 4:])[..., 0], DATA[1:3, :, 4:] + 1)
    with pytest.raises(InputError, match=r"\(Z, Y, X\)"):
        volume_of(DATA[0])
    with pytest.raises(InputError, match="three lengths"):
        with_spacing(volume_of(DATA), (1, 0, 1), "mm")


def test_a_gzip_stream_is_read_by_slabs_in_linear_time_and_little_memory(tmp_path, monkeypatch):
    data = np.resize(np.arange(251, dtype=np.uint8), (96, 512, 512))
    plain = nifti(tmp_path, "scan.nii", data.T).read_bytes()
    halves = (gzip.compress(part, 1) for part in (plain[:5_000_001], plain[5_000_001:]))
    (path := tmp_path / "scan.nii.gz").write_bytes(b"".join(halves))
    inflated, new = [], zlib.decompressobj

    class Counting:
        def __init__(self, inner):
            self.inner = inner

        def __getattr__(self, name):
            return getattr(self.inner, name)

        def copy(self):
            return Counting(self.inner.copy())

        def decompress(self, *arguments):
            inflated.append(len(piece := self.inner.decompress(*arguments)))
            return piece

    monkeypatch.setattr(zlib, "decompressobj", lambda *a, **k: Counting(new(*a, **k)))
    volume = open_volume(path)

    def is_right(z):  # slabs overlap, as they do with a halo
        return np.array_equal(volume.read(np.s_[:, :, z : z + 6])[..., 0].T, data[z : z + 6])

    tracemalloc.start()
    assert all(map(is_right, range(0, 96, 4)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert data.size < sum(inflated) < 3 * data.size and peak < data.size / 3
    volume = open_volume(path)
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(is_right, range(90, 0, -9)))


@pytest.mark.parametrize("kind", ["nii.gz", "nrrd", "imagej", "zarr3"])
def test_writing_goes_by_slabs_is_atomic_and_spares_inputs(kind, tmp_path):
    deep = np.resize(DATA, (150, 6, 5))
    if kind == "nrrd":
        nrrd.write(str(path := tmp_path / "scan.nrrd"), deep.T)
    else:
        data = {"nii.gz": deep.T, "zarr3": deep[None, None]}.get(kind, deep)
        path = FORMATS[kind](tmp_path, data=data)
    volume = open_volume(path)
    written = open_volume(path := fractions_of(volume, tmp_path), BANDS)
    before = contents(path)
    np.testing.assert_array_equal(as_stored(written), deep[..., None] / [1, 2, 4])

    def failing(window):
        if window[volume.slow_axis].start:
            raise KeyboardInterrupt
        return volume.read(window)

    with pytest.raises(KeyboardInterrupt):
        write_volume(path.parent / "scan", "proba", volume, failing, np.float32)
    with pytest.raises(InputError, match="one of the inputs"):
        write_volume(path.parent / "scan", "proba", written, volume.read, np.float32)
    assert list(path.parent.iterdir()) == [path] and contents(path) == before


def test_a_size_past_the_limit_is_refused_from_the_header(tmp_path):
    huge = nib.Nifti1Header()
    huge.set_data_shape((5000, 5000, 5000))
    with (tmp_path / "huge.nii").open("wb") as file:
        huge.write_to(file)
    assert "over the limit of 68,719,476,736" in refusal(tmp_path / "huge.nii")
    for kind in ("dicom", "nrrd", "ome", "zarr3"):
        (tmp_path / kind).mkdir()
        assert "limit of 999" in refusal(
            FORMATS[kind](tmp_path / kind), ReadOptions(max_pixels=999)
        )


def test_volumes_are_found_in_and_below_a_folder(tmp_path):
    (tmp_path / "b").mkdir()
    found = [dicom(tmp_path, "a"), slices(tmp_path / "b"), nifti(tmp_path, "s2.nii")]
    found += [nifti(tmp_path, "s10.nii"), ome_zarr(tmp_path)]
    found += [imagej(tmp_path, name=f"t{n}.tif") for n in (1, 2)]
    for name in ("s2.png", "s10.png"):
        Image.new("L", (4, 4)).save(tmp_path / name)
    (tmp_path / "b" / "up").symlink_to(tmp_path)
    assert find_volumes(tmp_path) == found
    assert all(find_volumes(path) == [path] for path in found if path.is_dir())
    assert "holds 7 volumes" in refusal(tmp_path)


def test_a_missing_extra_is_named_and_tiff_needs_none(tmp_path, monkeypatch):
    path = nifti(tmp_path)
    for name in ("nibabel", "pydicom", "nrrd", "zarr"):
        monkeypatch.setitem(sys.modules, name, None)
    for name in ("segem.io._nifti", "segem.io._stacks"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    assert 'pip install ".[volumes]"' in refusal(path)
    assert labels_of(open_volume(slices(tmp_path)), tmp_path).name == "scan.labels.tif"
