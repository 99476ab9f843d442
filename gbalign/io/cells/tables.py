"""Read a table with a row for each cell: an embedding or markers, beside names, batches and labels."""

import copy
import gzip
import io
import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.lib import NumpyVersion

from gbalign._messages import listing, warn
from gbalign.exceptions import DataWarning
from gbalign.io._numbers import is_number, is_value, parse_numbers
from gbalign.io._spreadsheet import unguard
from gbalign.io._table import Row, Table, column_key, is_total, read_table
from gbalign.io._text import TextFile, same_looking, shown, warn_of

SECOND_HEADINGS = "This is a second row of headings. Keep only the row that names the columns."
_HEAD = 1000  # lines, from which a long table's layout is learned
# Before 3.1, pandas may misread a number's last bit unless asked not to.
_EXACTLY = {"float_precision": "round_trip"} if NumpyVersion(pd.__version__) < "3.1.0" else {}
_MISSING = ("", "NA", "NaN", "nan", "<NA>", "#N/A")
_CELL_NAMES = re.compile(r"|unnamed0|x|cells?|(cell|obs|row)?(index|names?|ids?|barcodes?)")
_COMPONENT = re.compile(r"x?(pca?|harmony|gbalign|lsi|scvi|latent|factor|component|dim|dimension)")
# Numbers that cytometers, Seurat and scanpy write beside the measurements.
_BOOKKEEPING = re.compile(
    r"time|event.*|celllength|(file|sample|batch|donor|patient|run|plate)(id|number|no)?|.*clusters?(id)?"
    r"|leiden|louvain|labels?|celltypes?|population|n(count|feature|gene|umi).*|totalcounts|(percent|pct).+"
    r"|x?(umap|tsne)[\dxy]"
)
_BARCODE = re.compile(r"[ACGT]{10}")
_HEAVY_TAIL = 4  # the skewness of a log-normal whose middle 95% spans a factor of 30


class TableOptions(NamedTuple):
    """What the user said about a table."""

    text_columns: Sequence[str] = ()  # batches, labels and conditions, whatever they look like
    number_columns: Sequence[str] = ()  # covariates
    features: Sequence[str] = ()  # names or patterns such as "PC*"
    encoding: str | None = None
    decimal: str | None = None


class _Columns(NamedTuple):
    """The part that each column plays, by position."""

    headings: list[str]
    names: int | None
    features: list[int]
    others: list[int]


class MaybeCompressed(TextFile):
    """A text file, which gzip may have compressed."""

    def _decode(self, data: bytes, encoding: str | None) -> str:
        try:
            data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise self.error(1, f"The compressed file is damaged ({error}). Copy it again.") from error
        return super()._decode(data, encoding)


def read_cell_table(path: Path, options: TableOptions) -> AnnData:
    """The table's features as ``X``, and its other columns as ``obs``."""
    file = MaybeCompressed(path, encoding=options.encoding, decimal=options.decimal)
    columns, values, text, lines = _read_quickly(file, options) or _read_carefully(file, options)
    obs = pd.DataFrame(index=pd.RangeIndex(1, len(values) + 1).astype(str).astype(object))
    if columns.names is not None:
        obs.index = pd.Index(text[columns.names], dtype=object)
    for column in columns.others:
        heading = columns.headings[column]
        obs[heading] = typed_column(file, heading, text[column], lines, options)
    features = pd.DataFrame(index=pd.Index([columns.headings[at] for at in columns.features], dtype=object))
    warn_of(file.doubts)
    if all(map(_BARCODE.search, features.index)):
        # Tables of counts mostly have a row for each gene.
        return _annotated(values.T.copy(), features, obs)
    if _has_heavy_tails(values) and not are_gene_counts(values):
        warn(
            f"The columns of {path} look like raw intensities, and are used as they are. Transform them "
            "first, as by arcsinh or logicle.",
            DataWarning,
        )
    return _annotated(values, obs, features)


def are_gene_counts(values: np.ndarray) -> bool:
    """Whether a table's values need normalising and a PCA, being whole numbers and mostly zero."""
    sample = values[:_HEAD]
    return bool(np.all(sample == np.abs(np.round(sample))) and np.mean(sample == 0) > 0.25)


def are_components(headings: pd.Index) -> bool:
    """Whether features are numbered from 0 or 1 under one name, as an embedding's are and markers are not."""
    parts = headings.str.extract(r"^(\D*)(\d+)$")
    if parts[0].nunique(dropna=False) > 1 or parts[1].isna().any():
        return False
    numbers = parts[1].astype(int).to_numpy()
    return bool(numbers[0] <= 1 and np.all(np.diff(numbers) == 1))


def typed_column(
    file: TextFile, heading: str, cells: Sequence[str], lines: Sequence[int], options: TableOptions
) -> Any:
    """A column as numbers if it holds nothing else, and otherwise as categories."""
    first_lines = dict(zip(cells[::-1], lines[::-1], strict=True))
    tokens = sorted(first_lines.keys() - set(_MISSING))
    categories = pd.Index(tokens, dtype=object)
    column = pd.Categorical.from_codes(categories.get_indexer(cells), categories)
    if heading in options.text_columns:
        spellings: dict[str, str] = {}
        for token in tokens:
            plain = re.sub(r"\.0*$", "", normalize("NFKC", token).casefold().rstrip("."))
            if (other := spellings.setdefault(plain, token)) != token:
                file.doubt(first_lines[token], f"{shown(token)} and {shown(other)} are taken as different.")
        return column
    # "01" and "1" may be two samples.
    is_text = not all(map(is_value, tokens)) or any(re.match(r"0\d", token) for token in tokens)
    if is_text and heading not in options.number_columns:
        return column
    numbers = parse_numbers(file, tokens, [first_lines[token] for token in tokens], infinite=True)
    numbers = np.append(numbers, np.nan)[column.codes]
    return (
        numbers.astype(int) if np.all((numbers == numbers.round()) & (np.abs(numbers) < 2**53)) else numbers
    )


def headings_of(table: Table, options: TableOptions) -> list[str]:
    """The header's cells, with those that the user named spelled as the user did."""
    headings = [unguard(cell) for cell in table.header.cells] if table.header else []
    for key in (*options.text_columns, *options.number_columns):
        alike = [at for at, heading in enumerate(headings) if column_key(heading) == column_key(key)]
        if key not in headings and len(alike) == 1:
            headings[alike[0]] = key
    return headings


_Read = tuple[_Columns, np.ndarray, dict[int, list[str]], Sequence[int]]  # and each row's line


def _read_carefully(file: TextFile, options: TableOptions) -> _Read:
    return _contents(_split(file, options), options)


def _read_quickly(file: TextFile, options: TableOptions) -> _Read | None:
    """Read a long table by pandas, if that finds nothing odd and reads its head as the careful way does."""
    line_ends = re.match(rf"(?:.*\n){{{_HEAD}}}(?=.)", file.text)
    if line_ends is None:
        return None
    head = copy.copy(file)
    head.text, head.doubts = line_ends[0], []
    with suppress(ValueError):
        table = _split(head, options)
        columns, first, text, (start, *_) = _contents(table, options)
        commas = any("," in row.cells[at] for row in table.rows for at in columns.features)
        body = pd.read_csv(
            io.BytesIO(file.text.encode()),
            sep=r"\s+" if table.separator == " " else table.separator,
            header=None,
            skiprows=start - 1,
            dtype=dict.fromkeys(text, object) | dict.fromkeys(columns.features, np.float64),
            decimal="," if commas else ".",
            na_filter=False,
            skipinitialspace=True,
            **_EXACTLY,
        )
        values = np.ascontiguousarray(body[columns.features], dtype=np.float64)
        unused = body.drop(columns=[*columns.features, *text])
        same = np.array_equal(values[: len(first)], first) and not unused.to_numpy().any()
        if same and np.isfinite(values).all():
            text = {at: [unguard(cell.strip()) for cell in body[at]] for at in text}
            if not any(is_total(cells[-1]) for cells in text.values()):
                return columns, values, text, range(start, start + len(values))
    return None


def _split(file: TextFile, options: TableOptions) -> Table:
    keys = set(map(column_key, (*options.text_columns, *options.number_columns)))

    def is_header(cells: list[str]) -> bool:
        # pandas heads the columns of an array with their numbers.
        numbers = [cell for cell in cells if is_number(cell)]
        if numbers:
            return len(numbers) > 1 and numbers == [str(number) for number in range(len(numbers))]
        return sum(map(bool, cells)) > 2 and not keys.isdisjoint(map(column_key, cells))

    table = read_table(file, is_header, ragged=True)
    if table.header is None:
        # Under several rows of headings, pandas gives the index's name a row, which hides them.
        above = file.text.split("\n", table.rows[0].line - 1)[:-1]
        spanning = [
            at
            for at, line in enumerate(above, start=1)
            if not line.startswith("#") and line.count(table.separator) == len(table.rows[0].cells) - 1
        ]
        if len(spanning) > 2 and all(above[spanning[1] - 1].strip().split(table.separator)[1:3]):
            raise file.error(spanning[1], SECOND_HEADINGS)
    widths = {len(row.cells) for row in table.rows}
    header = table.header or Row(table.rows[0].line, [""] * len(table.rows[0].cells))
    # R's write.table gives the column of row names no heading.
    if widths == {len(header.cells) + 1} and all(row.cells[-1] for row in table.rows):
        header = Row(header.line, ["", *header.cells])
    for line, cells in table.rows:
        if any(cells[len(header.cells) :]):
            raise file.error(
                line,
                f"The row has {len(cells)} cells, but line {header.line} has {len(header.cells)}. Put quotes "
                f"around any name or number that holds the separator {table.separator!r}.",
            )
    return Table(file, table.separator, header, table.rows)


def _contents(table: Table, options: TableOptions) -> _Read:
    columns = _columns(table, options)
    values = table.numbers(columns.features)
    if np.isnan(values).any():
        row, column = np.argwhere(np.isnan(values))[0]
        raise table.file.error(
            table.rows[row].line,
            f"{shown(columns.headings[columns.features[column]])} has no value. Remove the row, or leave the "
            "column out with --features.",
        )
    numbered = values.shape[1] > 1 and values[0, 0] in (0, 1) and np.all(np.diff(values[0]) == 1)
    if numbered and np.count_nonzero(values[1:] % 1) > 0.9 * values[1:].size:
        raise table.file.error(table.rows[0].line, SECOND_HEADINGS)
    kept = [*columns.others, *([] if columns.names is None else [columns.names])]
    return columns, values, {at: table.text(at) for at in kept}, [row.line for row in table.rows]


def _columns(table: Table, options: TableOptions) -> _Columns:
    assert table.header is not None
    given, line = headings_of(table, options), table.header.line
    head = Table(table.file, table.separator, table.header, table.rows[:_HEAD])
    used = [at for at, heading in enumerate(given) if heading or any(table.text(at))]
    headings = [heading or f"V{used.index(at) + 1}" if at in used else "" for at, heading in enumerate(given)]
    if repeated := [name for name, count in Counter(filter(None, headings)).items() if count > 1]:
        raise table.file.error(line, f"Two columns are headed {shown(repeated[0])}. Rename one.")
    free = [at for at in used if headings[at] not in (*options.text_columns, *options.number_columns)]
    # One slip in a column of numbers should be reported, and not turn the column into text.
    numeric = [at for at in free if _mostly_numbers(head.text(at))]
    names = _column_of_names(head, given, free, numeric)
    numeric = [at for at in numeric if at != names]
    features = _chosen(table, headings, options.features) if options.features else _guessed(headings, numeric)
    if not features:
        raise table.file.error(line, "No column holds an embedding or markers. Name some with --features.")
    names = None if names in features else names
    return _Columns(headings, names, features, sorted(set(used) - {names, *features}))


def _mostly_numbers(cells: list[str]) -> bool:
    cells = [cell for cell in cells[:50] if cell not in _MISSING]
    return 2 * sum(map(is_number, cells)) > len(cells)


def _column_of_names(head: Table, headings: list[str], free: list[int], numeric: list[int]) -> int | None:
    """The column that is headed as names are, or else the first of text that does not repeat."""
    distinct = {at: len(set(head.text(at)) - {""}) / len(head.rows) for at in free}
    headed = [at for at in free if _CELL_NAMES.fullmatch(column_key(headings[at])) and distinct[at] > 0.5]
    # "X" may head a coordinate, and a table without any headings may start with a feature.
    doubtful = [
        at for at in numeric if headings[at].lower() == "x" or not any(headings) or (at and not headings[at])
    ]
    headed = [at for at in headed if at not in doubtful or _counts_up(head.text(at))]
    return next(iter(headed or [at for at in free if at not in numeric and distinct[at] == 1]), None)


def _counts_up(cells: list[str]) -> bool:
    return all(map(str.isdecimal, cells)) and bool(np.all(np.diff(np.array(cells, dtype=float)) > 0))


def _chosen(table: Table, headings: list[str], patterns: Sequence[str]) -> list[int]:
    found: list[int] = []
    for pattern in map(same_looking, patterns):
        matches = [at for at, name in enumerate(headings) if name and fnmatchcase(name, pattern)]
        # A marker's name may hold brackets.
        matches = [headings.index(pattern)] if pattern in headings else matches
        if not matches:
            raise ValueError(
                f"{table.file.path} has no column like {pattern!r}. It has {listing(filter(None, headings))}."
            )
        found += matches
    return list(dict.fromkeys(found))


def _guessed(headings: list[str], numeric: list[int]) -> list[int]:
    """Numbered components if there are any, and otherwise all numbers that are not bookkeeping."""
    series: dict[str, list[tuple[int, int]]] = defaultdict(list)
    for at in numeric:
        if numbered := re.fullmatch(r"(\D*)(\d+)", column_key(headings[at])):
            series[numbered[1]].append((int(numbered[2]), at))
    # Components start at 0 or 1, unlike the dyes PC5 and PC7. An earlier correction may follow the PCA.
    for name, found in series.items():
        if _COMPONENT.fullmatch(name) and len(found) > 1 and min(found)[0] <= 1:
            return [at for _, at in sorted(found)]
    return [at for at in numeric if not _BOOKKEEPING.fullmatch(column_key(headings[at]))]


def _has_heavy_tails(values: np.ndarray) -> bool:
    sample = values[:: max(len(values) // 10_000, 1)]
    return bool(sample.max() > 1000 and pd.DataFrame(sample).skew().median() > _HEAVY_TAIL)


def _annotated(values: np.ndarray, obs: pd.DataFrame, var: pd.DataFrame) -> AnnData:
    # Barcodes repeat between samples, which AnnData's constructor would warn of.
    adata = AnnData(values)
    adata.obs, adata.var = obs, var
    return adata
