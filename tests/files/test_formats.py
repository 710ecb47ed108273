"""Every format gives the same bits; damaged, unsafe and oversized files are refused."""

import gzip
import io
import os
import struct
import zipfile
import zlib

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from rlslab.data.file import File
from rlslab.data.tables import limits, reader
from rlslab.errors import InputError

# Workbooks are written with 16 digits.
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)).round(14), columns=["u", "y"])
FRAME.loc[7, "y"] = np.nan
VECTORS = {name: FRAME[name].to_numpy() for name in FRAME}
MATRIX = FRAME.to_numpy()

NAMED = {
    "a.csv": lambda path: FRAME.to_csv(path, index=False),
    "a.csv.gz": FRAME.to_csv,
    "a.csv.bz2": FRAME.to_csv,
    "a.csv.xz": FRAME.to_csv,
    "a.zip": FRAME.to_csv,
    "a.xlsx": FRAME.to_excel,
    "offset.xlsx": lambda path: FRAME.to_excel(path, index=False, startrow=3, startcol=2),
    "a.parquet": FRAME.to_parquet,
    "nullable.parquet": FRAME.astype("Float64").to_parquet,
    "text.parquet": FRAME.astype(str).to_parquet,
    "misnamed.csv": FRAME.to_parquet,
    "a.npz": lambda path: np.savez_compressed(path, **VECTORS, rate=50, other=np.ones(3)),
    "records.npy": lambda path: np.save(path, FRAME.to_records()),
    "a.mat": lambda path: savemat(path, {**VECTORS, "Ts": 0.1, "note": "rig"}, do_compression=True),
    "struct.mat": lambda path: savemat(path, {"log": VECTORS}, oned_as="column"),
    "old.mat": lambda path: savemat(path, VECTORS, format="4"),
}
NUMBERED = {
    "a.txt": lambda path: np.savetxt(path, MATRIX),
    "ascii.mat": lambda path: np.savetxt(path, MATRIX),
    "a.npy": lambda path: np.save(path, np.asfortranarray(MATRIX).astype(">f8")),
    "matrix.npz": lambda path: np.savez(path, MATRIX),
    "matrix.mat": lambda path: savemat(path, {"data": MATRIX, "Ts": 0.1}),
    "bare.xlsx": lambda path: FRAME.to_excel(path, index=False, header=False, startcol=1),
}


def saved(save, *args, **options):
    stream = io.BytesIO()
    save(stream, *args, **options)
    return stream.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


@pytest.mark.parametrize("name", [*NAMED, *NUMBERED])
def test_the_same_bits_from_every_format(tmp_path, name):
    (NAMED | NUMBERED)[name](tmp_path / name)
    u, y = ("u", "y") if name in NAMED else ("c1", "c2")
    recording = File(path=tmp_path / name, y=y, x=u).load()
    assert_array_equal(recording.samples.x[:, 1], FRAME.u)
    assert_array_equal(recording.samples.y, FRAME.y)
    assert recording.warnings == ()


@pytest.mark.parametrize("name", [name for name in NAMED if name != "a.csv"] + ["a.npy"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, load, name):
    (NAMED | NUMBERED)[name](tmp_path / name)
    content = (tmp_path / name).read_bytes()
    with pytest.raises(InputError, match="damaged"):
        load(content[: len(content) * 2 // 3], name, y="y")


@pytest.mark.parametrize("form", ["to_excel", "to_parquet"])
def test_stored_dates(load, form):
    stamps = pd.date_range("2024-01-01", periods=40, freq="6h")
    frame = FRAME.assign(t=stamps, day=stamps.date, clock=stamps.time)
    for time in ("t", ["day", "clock"]):
        recording = load(saved(getattr(frame, form)), y="y", time=time)
        assert_array_equal(recording.times, stamps.to_numpy())
    with pytest.raises(InputError, match=r"column 't'.*belongs in data\.time"):
        load(saved(getattr(frame, form)), y="y", x="t")


def test_a_workbook_with_a_title_units_and_text(load):
    rows = [["Rig 7"], [], ["x", "Y "], ["s", "V"], [1, 1.234], [2, "2,5"], [3, "#N/A"], [4, True]]
    content = workbook(Notes=[["y is the voltage"]], Log=rows, Other=[["y"], [9]])
    recording = load(content, "a.xlsx", y="y", x="x")
    assert_array_equal(recording.samples.y, [1.234, 2.5, np.nan, 1])
    assert "sheet 'Log' (one of 3; see data.sheet), header on row 3" in recording.reading
    for sheet in ("other", 3):
        assert load(content, "a.xlsx", y="y", sheet=sheet).samples.y.tolist() == [9]
    with pytest.raises(InputError, match="Did you mean 'Log'"):
        load(content, "a.xlsx", y="y", sheet="Logs")
    with pytest.raises(InputError, match="row 9, column 'Y': 'off' is not a number"):
        load(workbook(Log=[*rows, [5, "off"]]), "a.xlsx", y="y")


def test_variables(load):
    two = saved(savemat, {"first": MATRIX, "second": 2 * MATRIX})
    with pytest.raises(InputError, match=r"data\.variable: first, second"):
        load(two, y="c1")
    assert_array_equal(load(two, y="c1", variable="second").samples.y, 2 * FRAME.u)
    design = saved(np.savez, X=MATRIX, y=np.arange(40), z=np.ones(39))
    assert_array_equal(load(design, y="y", x="X_1").samples.x[:, 1], FRAME.u)
    with pytest.raises(InputError, match="'z' has 39 values"):
        load(design, y="y", x="z")


def test_types_of_numbers(load):
    single = saved(np.save, np.array([1.5, -99.9], np.float32))
    assert_array_equal(load(single, y="c1", missing=-99.9).samples.y, [1.5, np.nan])
    small = saved(np.save, np.array([[300, 1], [200, 2]], np.int16))
    assert load(small, y="c2", x="c1", degree=2).samples.x[0].tolist() == [1, 300, 90000]
    assert load(saved(np.save, np.array([1j, 2])), y="c1").samples.y.tolist() == [1j, 2]


def test_pickles_are_never_loaded(load, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    objects = np.array([Trap(), Trap()])
    for content in (saved(np.save, objects), saved(np.savez, y=objects)):
        with pytest.raises(InputError):
            load(content, y="y")
    assert not (tmp_path / "sprung").exists()


def test_matlab_73_gets_its_remedy(load):
    with pytest.raises(InputError, match="-v7"):
        load(b"MATLAB 7.3 MAT-file".ljust(512, b"\0") + b"\x89HDF", "a.mat", y="y")


def test_files_that_unpack_too_far_are_refused(load, monkeypatch):
    monkeypatch.setattr(limits, "ANY_EXPANSION_BYTES", 1 << 20)
    rows = b"1,2\n" * (2 << 20)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", rows)
        archive.writestr("xl/workbook.xml", "")
    variable = zlib.compress(struct.pack("<II", 14, 1 << 31))
    mat = saved(savemat, {}) + struct.pack("<II", 15, len(variable)) + variable
    for content in (gzip.compress(rows), packed.getvalue(), mat):
        with pytest.raises(InputError, match="unpacks to more than"):
            load(content, y="c1")


def test_limits(load):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    for content, settings in [
        (saved(book.save), {}),
        (saved(np.lib.format.write_array_header_1_0, header), {}),
        (",".join(["1"] * 20_000), {}),
        (" ".join(["1"] * 20_000), {}),
        ("1" * (2 << 20), {}),
        ("1\n2\n", {"na": 10**9}),
        ("1\n" * 200_000, {"na": 4000}),
    ]:
        with pytest.raises(InputError, match="limit"):
            load(content, y="c1", **settings)


def test_a_file_is_read_once_until_it_changes(tmp_path, monkeypatch):
    reads = []
    read_text = reader.read_text
    monkeypatch.setattr(reader, "read_text", lambda *args: reads.append(1) or read_text(*args))
    path = tmp_path / "a.csv"
    path.write_text("y\n1\n2\n3\n")
    for na in (0, 1, 2):
        File(path=path, y="y", na=na, demean=True).load().samples.y[:] = 0
    assert File(path=path, y="y").load().samples.y.tolist() == [1, 2, 3]
    assert len(reads) == 1
    path.write_text("y\n1\n2\n45\n")
    assert File(path=path, y="y").load().samples.y.tolist() == [1, 2, 45]


def test_paths_that_are_no_file(tmp_path):
    (tmp_path / "motor.csv").touch()
    with pytest.raises(InputError, match=r"does not exist\. Did you mean '.*motor\.csv'"):
        File(path=tmp_path / "moter.csv", y="y").load()
    with pytest.raises(InputError, match="is a folder"):
        File(path=tmp_path, y="y").load()
