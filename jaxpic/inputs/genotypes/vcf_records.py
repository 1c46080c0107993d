"""Reading the records of a VCF or BCF file in batches, with their fields as they are written.

htslib parses them, through cyvcf2. It passes over some damage, such as surplus columns or a file
that ends between two blocks, so the lines of a text file are also checked here. Lines that hold
only diploid calls of one digit are decoded with NumPy instead, which is several times faster.
"""

import gzip
import io
import re
import tempfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxpic.inputs.arrays import count
from jaxpic.inputs.cautions import import_extra, warn
from jaxpic.inputs.genotypes.matrix import Site, require_unique

UNKNOWN, ABSENT = -1, -2  # htslib's codes for the allele ".", and for the second of a haploid call
_BATCH = 2**18  # genotypes
_LAST_BLOCK = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")  # of BGZF
_COPIED_BATCHES = 16  # in each temporary copy of lines for htslib
_HTSLIB_SILENT, _HTSLIB_DEFAULT = 0, 3

Line = tuple[int, list[bytes]]  # its number, and nine fields followed by all the samples' as one


class Batch(NamedTuple):
    """Consecutive records. Those without GT have `UNKNOWN` for both alleles."""

    sites: list[Site]
    first: np.ndarray  # (sites, samples) the number of each call's first allele, with 0 for REF
    second: np.ndarray
    dosages: dict[int, np.ndarray]  # site -> its DS (samples, values)
    probabilities: dict[int, np.ndarray]  # site -> its GP, if it has neither DS nor GT
    unused_probabilities: int = 0  # the number of sites with GT and GP, but no DS


@contextmanager
def read_records(path: Path) -> Iterator[tuple[list[str], Iterator[Batch]]]:
    """Open a VCF or BCF file, and give its samples' names and its records."""
    with _unpacked(path) as file:
        head = file.peek(16)[:16]
        if head.startswith(b"BCF\x02"):
            with _htslib(path) as reader:
                samples = _checked_samples(path, reader.samples)
                yield samples, _binary_batches(path, reader, len(samples))
        elif head == b"##fileformat=VCF":
            numbered = enumerate(file, 1)
            header = _read_header(path, numbered)
            titles = header[-1].rstrip().decode(errors="backslashreplace").split("\t")
            samples = _checked_samples(path, titles[9:])
            with closing(_text_batches(path, header, numbered, len(samples))) as batches:
                yield samples, batches
        elif not head:
            raise ValueError(f"{path} is empty. Copy it again.")
        else:
            raise ValueError(
                f"{path} is neither BCF nor VCF, whose first characters are ##fileformat=VCF. "
                "Pass such a file, as it is or compressed with gzip or bgzip."
            )


@contextmanager
def _unpacked(path: Path) -> Iterator["io.BufferedReader[Any]"]:
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file. Check the path.")
    with io.BufferedReader(io.FileIO(path)) as file:
        head = file.peek(14)
        if not head.startswith(b"\x1f\x8b"):
            yield file
            return
        if head[12:14] == b"BC":
            file.seek(max(path.stat().st_size - len(_LAST_BLOCK), 0))
            if file.read() != _LAST_BLOCK:
                raise ValueError(
                    f"{path} is cut short: it lacks bgzip's last block. Copy it again."
                )
            file.seek(0)
        try:
            with io.BufferedReader(gzip.GzipFile(fileobj=file), 2**16) as unpacked:
                yield unpacked
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{path} is cut short or damaged. Copy it again.") from error


def _checked_samples(path: Path, samples: list[str]) -> list[str]:
    if not samples:
        raise ValueError(
            f"{path} lists sites but no samples, so it holds no genotypes. Pass the file that does."
        )
    require_unique([(name,) for name in samples], path)
    return samples


def _read_header(path: Path, numbered: Iterator[tuple[int, bytes]]) -> list[bytes]:
    """Read and return the lines up to the one that names the columns, which is the last."""
    header = []
    for _, line in numbered:
        header.append(line)
        if line.startswith(b"#CHROM\t"):
            return header
        if not (line.startswith(b"##") or line.isspace()):
            break
    raise ValueError(
        f"{path} has no line that starts with #CHROM and names its columns, with tabs between "
        "them. Copy it again, or mend its header."
    )


def _split_lines(path: Path, numbered: Iterator[tuple[int, bytes]]) -> Iterator[Line]:
    line, blank = b"\n", 0
    for number, line in numbered:
        if not (text := line.rstrip()):
            blank = blank or number
        elif blank:  # htslib cannot read past it.
            raise ValueError(f"Line {blank} of {path} is blank, and variants follow. Remove it.")
        else:
            yield number, text.split(b"\t", 9)
    if not line.endswith(b"\n"):
        warn(f"The last line of {path} has no line end. Check that the file was copied whole.")


def _site(path: Path, line: Line) -> Site:
    number, fields = line
    chromosome, position, name, ref, alts = (
        b"\t".join(fields[:5]).decode(errors="backslashreplace").split("\t")
    )
    if not position.isdecimal():
        raise ValueError(
            f"Line {number} of {path} has the position {position!r}. Write a whole number."
        )
    return Site(chromosome, int(position), name, ref, alts.split(","))


def _text_batches(
    path: Path, header: list[bytes], numbered: Iterator[tuple[int, bytes]], n: int
) -> Generator[Batch, None, None]:
    """Decode batches with NumPy for as long as they are plain, and the rest with htslib."""
    lines = _split_lines(path, numbered)
    if may_have_marks := _allows_leading_marks(header[0]):
        lines = map(_without_leading_marks, lines)
    done = 0
    while waiting := list(islice(lines, _BATCH // n + 1)):
        if (batch := _plain_batch(path, waiting, n)) is not None:
            done += len(waiting)
            yield batch
        elif may_have_marks:
            yield from _copied_batches(path, header, chain(waiting, lines), n)
        else:
            with _htslib(path) as reader:
                pairs = _paired(path, chain(waiting, lines), reader, n, skipped=done)
                yield from _batches(path, pairs, n)


def _allows_leading_marks(first_line: bytes) -> bool:
    """From version 4.4 on, a call may give the phase of its first allele too, as in |0|1."""
    version = re.match(rb"##fileformat=VCFv(\d+)\.(\d+)", first_line)
    return version is not None and (int(version[1]), int(version[2])) >= (4, 4)


def _without_leading_marks(line: Line) -> Line:
    number, fields = line
    if len(fields) < 10 or not fields[8].startswith(b"GT"):  # GT comes first if it is there.
        return line
    samples = re.sub(rb"\t[/|]", b"\t", b"\t" + fields[9])
    return number, [*fields[:9], samples[1:]]


def _copied_batches(
    path: Path, header: list[bytes], lines: Iterator[Line], n: int
) -> Iterator[Batch]:
    """Have htslib decode these lines in place of the file's own, whose leading marks it refuses.

    It reads only files, so the lines are copied to a temporary one, a few batches at a time.
    """
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "lines.vcf")
        while waiting := list(islice(lines, _COPIED_BATCHES * (_BATCH // n + 1))):
            with copy.open("wb") as file:
                file.writelines(header)
                file.writelines(b"\t".join(fields) + b"\n" for _, fields in waiting)
            with _htslib(path, copy) as reader:
                yield from _batches(path, _paired(path, iter(waiting), reader, n), n)


def _plain_batch(path: Path, lines: list[Line], n: int) -> Batch | None:
    """Decode lines whose samples are all written like 0/1, 1|2 or ./., or else return None."""
    if not all(len(f) == 10 and f[8] == b"GT" and len(f[9]) == 4 * n - 1 for _, f in lines):
        return None
    text = b"\t".join([*(fields[9] for _, fields in lines), b""])
    characters = np.frombuffer(text, np.uint8).reshape(len(lines), n, 4)
    first, marks, second, tabs = np.ascontiguousarray(characters.transpose(2, 0, 1))
    is_plain = (tabs == ord("\t")) & ((marks == ord("/")) | (marks == ord("|")))
    for alleles in first, second:
        is_unknown = alleles == ord(".")
        alleles -= ord("0")
        is_plain &= (alleles < 10) | is_unknown
        alleles += is_unknown  # A full stop is two places before 0, and UNKNOWN is one.
    if not is_plain.all():
        return None
    return Batch([_site(path, line) for line in lines], first.view("i1"), second.view("i1"), {}, {})


def _paired(
    path: Path, lines: Iterator[Line], reader: Any, n: int, skipped: int = 0
) -> Iterator[tuple[Site, Any]]:
    """Yield the site of each line, with the record that htslib makes of the same line.

    The `reader` has `skipped` records before the first of the `lines`.
    """
    records = islice(reader, skipped, None)
    declared = set(re.findall(r"##contig=<ID=([^,>]+)", reader.raw_header))
    for number, fields in lines:
        if (width := len(fields) + fields[-1].count(b"\t")) != 9 + n:
            raise ValueError(
                f"Line {number} of {path} has {count(width, 'field')}, but the header has {9 + n}. "
                "Copy the file again, or mend the line."
            )
        site = _site(path, (number, fields))
        _require_genotypes(path, site, fields[8].decode(errors="replace").split(":"))
        try:
            if site.chromosome not in declared:
                # On an undeclared chromosome cyvcf2 overlooks a bad call, and then crashes.
                reader.add_to_header(f"##contig=<ID={site.chromosome}>")
                declared.add(site.chromosome)
            record = next(records)
        except Exception as error:  # cyvcf2 raises no narrower class.
            raise ValueError(
                f"Line {number} of {path}, at {site}, is not valid VCF. Mend or remove it. "
                "bcftools view says what is wrong with it."
            ) from error
        yield site, record


def _binary_batches(path: Path, reader: Any, n: int) -> Iterator[Batch]:
    def records() -> Iterator[tuple[Site, Any]]:
        place: object = "its header"
        while True:
            try:
                record = next(reader)
            except StopIteration:
                return
            except Exception as error:  # cyvcf2 raises no narrower class.
                raise ValueError(
                    f"{path} is cut short or damaged after {place}. Copy it again."
                ) from error
            site = Site(record.CHROM, record.POS, record.ID or ".", record.REF, record.ALT or ["."])
            _require_genotypes(path, site, record.FORMAT)
            place = site
            yield site, record

    return _batches(path, records(), n)


def _require_genotypes(path: Path, site: Site, keys: list[str]) -> None:
    if not ("GT" in keys or "DS" in keys or "GP" in keys):
        raise ValueError(
            f"The variant at {site} of {path} has no GT, DS or GP field, only "
            f"{':'.join(keys) or '.'!r}. Call its genotypes, or remove it."
        )


@contextmanager
def _htslib(path: Path, copy: Path | None = None) -> Iterator[Any]:
    """Open a file whose first bytes are those of VCF or BCF, with htslib's messages turned off.

    If there is a `copy` of some of its lines, that is opened, and errors still name the file.
    """
    opened = (copy or path).resolve()  # An absolute path is never taken for a URL.
    cyvcf2 = import_extra("cyvcf2", "cyvcf2", f"Reading {path}")
    cyvcf2.cyvcf2.set_htslib_log_level(_HTSLIB_SILENT)
    try:
        try:
            reader = cyvcf2.VCF(str(opened))
        except Exception as error:  # cyvcf2 raises no narrower class.
            raise ValueError(
                f"The header of {path} is damaged. Copy the file again, or see what bcftools view "
                "says is wrong with it."
            ) from error
        with closing(reader):
            for key in "DS", "GP":  # Without a declaration, htslib would take these for text.
                if f"##FORMAT=<ID={key}," not in reader.raw_header:
                    reader.add_to_header(f'##FORMAT=<ID={key},Number=.,Type=Float,Description="">')
            yield reader
    finally:
        cyvcf2.cyvcf2.set_htslib_log_level(_HTSLIB_DEFAULT)


def _batches(path: Path, records: Iterator[tuple[Site, Any]], n: int) -> Iterator[Batch]:
    size = _BATCH // n + 1
    while True:
        sites, dosages, probabilities, unused = [], {}, {}, 0
        first, second = np.full((2, size, n), UNKNOWN, np.int16)
        for k, (site, record) in enumerate(islice(records, size)):
            sites.append(site)
            keys = record.FORMAT
            if "GT" in keys:
                calls = record.genotype.array()  # The last column says which calls are phased.
                if calls.shape[1] > 3 and (calls[:, 2] != ABSENT).any():
                    raise ValueError(
                        f"The variant at {site} of {path} has a call of more than two alleles, and "
                        "only haploid and diploid calls are read. Pass allele counts as a matrix."
                    )
                first[k], second[k] = calls[:, 0], calls[:, 1] if calls.shape[1] > 2 else ABSENT
            if "DS" in keys:
                dosages[k] = _numbers(path, record, "DS")
            elif "GT" not in keys:
                probabilities[k] = _numbers(path, record, "GP")
            else:
                unused += "GP" in keys
        if not sites:
            return
        yield Batch(
            sites, first[: len(sites)], second[: len(sites)], dosages, probabilities, unused
        )


def _numbers(path: Path, record: Any, key: str) -> np.ndarray:
    """A field of every sample (samples, values), with NaN for what is missing."""
    values = record.format(key)
    if values is None or values.dtype.kind not in "fi":
        raise ValueError(
            f"The header of {path} does not declare {key} as a number. Give it Type=Float, with "
            "bcftools reheader."
        )
    if values.dtype.kind == "i":  # htslib marks gaps with the lowest integers.
        return np.where(values < -(2**30), np.nan, values).astype(np.float32)
    return values
