"""What a cell means in any column: whether it is missing, and when two names are the same."""
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

#: As R, pandas and databases write them. Case counts a little, since Nan and Nat are names.
MISSING = frozenset(('', '-', 'NA', 'na', 'N/A', 'n/a', 'N/a', 'N.A.', 'n.a.', '<NA>', 'NaN',
                     'nan', 'NAN', '-nan', '-NaN', 'NaT', 'NULL', 'Null', 'null', 'NONE', 'None',
                     'none', r'\N'))
#: In any of a spreadsheet's languages. A name such as #12 is none of them.
SPREADSHEET_ERROR = re.compile(r'#\S+[!?]|#N/[A-Z]|#NV|#NOMBRE|#ZAHL|##+|Err:\d+', re.IGNORECASE)
PLAIN_MARKS = str.maketrans(
    dict.fromkeys('\u2018\u2019\u201a\u201b\u2032\u2039\u203a\u02bc\u00b4`', "'")
    | dict.fromkeys('\u201c\u201d\u201e\u201f\u2033\u00ab\u00bb\u3003', '"')
    | dict.fromkeys('\u2010\u2011\u2012\u2013\u2014\u2212', '-')
    | dict.fromkeys('\u200b\u200e\u200f\u2060\u00ad'))  # which cannot be seen


def is_missing(cell: str) -> bool:
    return cell in MISSING or (cell[0] in '#E' and SPREADSHEET_ERROR.fullmatch(cell) is not None)


def plain_name(name: str) -> str:
    """With plain spaces, quotation marks, hyphens and digits. Equal ones are one name."""
    return ' '.join(unicodedata.normalize('NFKC', name.translate(PLAIN_MARKS)).split())


def is_ditto(cell: str) -> bool:
    """Two ditto marks on a line enclose a delimiter, which is all that is left of them."""
    return not plain_name(cell).strip('"\',;| ')


def with_one_spelling(names: Sequence[str]) -> list[str]:
    """Each name as it is most often written, and on one line."""
    counts = Counter(names)
    spellings: dict[str, str] = {}
    for name in sorted(counts, key=lambda name: (-counts[name], name)):
        spellings.setdefault(plain_name(name), ' '.join(name.splitlines()))
    chosen = {name: spellings[plain_name(name)] for name in counts}
    return [chosen[name] for name in names]
