"""Detection of a file's format from its content, since suffixes are often wrong."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, Literal

_COMPRESSIONS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d(1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\0", lzma.open),
}
_OLE = b"\xd0\xcf\x11\xe0"  # Old Excel and Word files, and encrypted new ones.
_EXPORT = "Save the table as CSV or Parquet."
_UNPACK = "Unpack it, and pass the table inside."
_PLINK = "Convert it with plink2 --make-pgen, and pass the .pgen file."
_TRAW = "It has a row per variant. Pass the .bed or .pgen file that it was made from."
_NUMPY = "Save X alone with numpy.save, and pass the .npy file."

# Each entry has a format's name, its first bytes, its suffixes and a remedy. The first match wins.
_TEXT_FORMATS = [
    ("a VCF file", rb"##fileformat=VCF", "", "Pass it as X, named .vcf or .vcf.gz."),
    ("a HapMap file", rb'"?rs[#.]?"?[\s,;]+"?alleles', "", "Export it as VCF, as TASSEL can."),
    ("a PLINK .traw file", rb"CHR\s+SNP\s+\(C\)M\s", "", _TRAW),
    ("a JSON file", rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:|\s*\[\s*\[[-\s\d"]', "", _EXPORT),
    ("an HTML page", rb"(?i)\s*<(!doctype html|html|table)[\s>]", "", _EXPORT),
    ("an XML file", rb"\s*<\?xml", "", _EXPORT),
    ("a PDF document", rb"%PDF-", "", _EXPORT),
    ("an RTF document", rb"\{\\rtf", "", _EXPORT),
    ("an ARFF file", rb"(?i)(%[^\n]*\n|\s)*@relation\s", "", _EXPORT),
    ("a Matrix Market file", rb"%%MatrixMarket", "", _NUMPY),
    ("a Stata file", rb"<stata_dta>", "", _EXPORT),
    ("a SAS transport file", rb"HEADER RECORD\*{7}", "", _EXPORT),
    ("an R data file", rb"RD[ABX][23]\n|A\n[23]\n\d{6}\n\d{6}\n", "", _EXPORT),
    ("a Git LFS pointer", rb"version https://git-lfs", "", "Fetch the data with git lfs pull."),
]
_BINARY_FORMATS = [
    ("an SPSS file", rb"\$FL[23]", ".sav .zsav", _EXPORT),
    ("a Stata file", rb"[\x69-\x73][\x01\x02]\x01\0", ".dta", _EXPORT),
    ("a SAS file", rb"\0{12}\xc2\xea\x81\x60", ".sas7bdat", _EXPORT),
    ("an R data file", rb"X\n\0\0\0[\x02\x03]", ".rds .rda .rdata .fst .qs", _EXPORT),
    ("a MATLAB file", rb"MATLAB \d", ".mat", _EXPORT),
    ("an HDF5 file", rb"\x89HDF", ".h5 .hdf5 .h5ad", _EXPORT),
    ("a NetCDF file", rb"CDF[\x01\x02\x05]", ".nc", _EXPORT),
    ("a Feather (Arrow) file", rb"ARROW1|FEA1", ".feather .arrow .arrows .ipc", _EXPORT),
    ("an ORC file", rb"ORC[\0-\x1f]", ".orc", _EXPORT),
    ("an Avro file", rb"Obj\x01", ".avro", _EXPORT),
    ("a Python pickle", rb"\x80[\x02-\x05]", ".pkl .pickle .joblib", _EXPORT),
    ("an SQLite database", rb"SQLite format 3", ".sqlite", _EXPORT),
    ("a DuckDB database", rb"(?s).{8}DUCK", ".duckdb", _EXPORT),
    ("an Access database", rb"(?s).{4}Standard (Jet|ACE)", ".mdb .accdb", _EXPORT),
    ("a dBase file", None, ".dbf", _EXPORT),
    ("a NumPy array", rb"\x93NUMPY", "", "Pass it as X, uncompressed and named .npy."),
    ("PLINK's genotypes", rb"l\x1b[\0\x01]", "", "Pass it as X, uncompressed and named .bed."),
    ("a PLINK 2 PGEN file", rb"l\x1b", ".pgen", "Pass it as X, uncompressed and named .pgen."),
    ("a BGEN file", rb"(?s).{16}bgen", ".bgen", _PLINK),
    ("a BCF file", rb"BCF[\x02\x04]", ".bcf", "Pass it as X, named .bcf."),
    ("a NumPy .npz archive", rb"(?s)PK\x03\x04.{26}[^\0]{1,80}\.npy", ".npz", _NUMPY),
    ("a document", None, ".doc .docx .odt .ppt .pptx .numbers", _EXPORT),
    ("a zip archive", rb"PK(\x03\x04|\x05\x06)", "", _UNPACK),
    ("a tar archive", rb"(?s).{257}ustar", "", _UNPACK),
    ("a 7-Zip archive", rb"7z\xbc\xaf", "", _UNPACK),
    ("a RAR archive", rb"Rar!\x1a", "", _UNPACK),
    ("compressed with zstd", rb"\x28\xb5\x2f\xfd", "", _UNPACK),
    ("compressed with LZ4", rb"\x04\x22\x4d\x18", "", _UNPACK),
    ("an image", rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "", _EXPORT),
]


def table_format(path: Path) -> Literal["text", "parquet", "workbook"]:
    """Tell text, Parquet and workbooks apart. Any other format is refused by its name."""
    head = read_bytes(path, 2**14)
    is_binary = bool(re.search(rb"[\0-\x08\x0e-\x19\x1b-\x1f]", head))
    for kind, start, suffixes, remedy in _TEXT_FORMATS + _BINARY_FORMATS * is_binary:
        starts_so = start and re.match(start, head.removeprefix(b"\xef\xbb\xbf"))
        if starts_so and kind == "a zip archive" and _is_workbook(path):
            return "workbook"
        if starts_so or path.suffix.lower() in suffixes.split():
            raise ValueError(f"{path} is {kind}, which is not read as a table. {remedy}")
    if is_binary and head.startswith((b"PAR1", _OLE)):
        return "workbook" if head.startswith(_OLE) else "parquet"
    return "text"


def first_words(path: Path) -> list[str]:
    """The first six words of a text file, found without reading the rest of it."""
    head = read_bytes(path, 4096)
    return re.findall(r"\w+", head.replace(b"\0", b"").decode("ascii", "ignore"))[:6]


def read_bytes(path: Path, size: int = -1) -> bytes:
    """Read the first `size` bytes of a file, or all of them, unpacking it if it is compressed."""
    with open_unpacked(path) as file:
        return bytes(file.read(size))


@contextmanager
def open_unpacked(path: Path) -> Iterator[BinaryIO]:
    """Open a file, which is unpacked as it is read if it is compressed."""
    with path.open("rb") as file:
        head = file.read(10)
        file.seek(0)
        for name, (start, unpack) in _COMPRESSIONS.items():
            if re.match(start, head):
                try:
                    with unpack(file) as unpacked:
                        yield unpacked
                except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                    raise ValueError(f"{path} is a damaged {name} file. Copy it again.") from error
                return
        yield file


def _is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            members = set(archive.namelist())
    except zipfile.BadZipFile as error:
        raise ValueError(f"{path} is a damaged workbook or zip archive. Copy it again.") from error
    return bool(members & {"xl/workbook.xml", "xl/workbook.bin", "content.xml"})
