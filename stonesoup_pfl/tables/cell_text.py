"""What the text of a table's cell means in any column: if it is missing, and if two names match.

Word processors and spreadsheets swap plain spaces, quotation marks and hyphens for characters
that look alike. Two names are the same if they are equal once that is undone.
"""
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

#: As R, pandas and databases write a missing value. Case counts, since Nan and Nat are names.
MISSING = frozenset(('', '-', 'NA', 'na', 'N/A', 'n/a', 'N/a', 'N.A.', 'n.a.', '<NA>', 'NaN',
                     'nan', 'NAN', '-nan', '-NaN', 'NaT', 'NULL', 'Null', 'null', 'NONE', 'None',
                     'none', r'\N'))
#: Such as #DIV/0!, in any of a spreadsheet's languages. A name such as #12 does not match.
SPREADSHEET_ERROR = re.compile(r'#\S+[!?]|#N/[A-Z]|#NV|#NOMBRE|#ZAHL|##+|Err:\d+', re.IGNORECASE)
PLAIN_MARKS = str.maketrans(
    dict.fromkeys('\u2018\u2019\u201a\u201b\u2032\u2039\u203a\u02bc\u00b4`', "'")
    | dict.fromkeys('\u201c\u201d\u201e\u201f\u2033\u00ab\u00bb\u3003', '"')
    | dict.fromkeys('\u2010\u2011\u2012\u2013\u2014\u2212', '-')
    | dict.fromkeys('\u200b\u200e\u200f\u2060\u00ad'))  # these are invisible, and are removed


def is_missing(cell: str) -> bool:
    # The test of the first character spares most cells the regular expression.
    return cell in MISSING or (cell[0] in '#E' and SPREADSHEET_ERROR.fullmatch(cell) is not None)


def plain_name(name: str) -> str:
    """Return the name with plain spaces, quotation marks, hyphens and digits, to compare it."""
    return ' '.join(unicodedata.normalize('NFKC', name.translate(PLAIN_MARKS)).split())


def is_ditto(cell: str) -> bool:
    """Whether the cell holds only what a ditto mark may leave.

    That may be a delimiter, since two ditto marks on a line are read as quoting what is between.
    """
    is_code_fence = cell.startswith('```')
    return not is_code_fence and not plain_name(cell).strip('"\',;| ')


def unify_spellings(names: Sequence[str]) -> list[str]:
    """Replace each name by its most common spelling, without line breaks."""
    counts = Counter(names)
    commonest: dict[str, str] = {}  # by plain name
    for name in sorted(counts, key=lambda name: (-counts[name], name)):
        commonest.setdefault(plain_name(name), ' '.join(name.splitlines()))
    replacements = {name: commonest[plain_name(name)] for name in counts}
    return [replacements[name] for name in names]
