"""Tell which column is which.

A *header* is what a file has at the top of a column, such as ``Lat (deg)``. A column's *name* is
what the package calls it, such as ``latitude``. The `columns` setting links any other header to a
name.
"""
import re
from collections.abc import Mapping, Sequence

from .cell_text import plain_name

#: The `columns` setting: the headers that stand for each name. No headers turn that column off.
Columns = Mapping[str, Sequence[str]]

#: The names of a third coordinate, each with the sign that makes it point up.
HEIGHT_SIGNS = {'z': 1.0, 'depth': -1.0, 'altitude': 1.0, 'height': 1.0, 'elevation': 1.0}
COLUMN_NAMES = ('time', 'receiver_a', 'receiver_b', 'tdoa', 'ping', 'receiver', 'tag', 'x', 'y',
                'latitude', 'longitude', *HEIGHT_SIGNS, 'array')
#: Headers that are understood without the setting.
ALIASES = {'receivera': 'receiver_a', 'receiverb': 'receiver_b', 'lat': 'latitude',
           'lon': 'longitude', 'long': 'longitude', 'lng': 'longitude', 'alt': 'altitude',
           'elev': 'elevation', 'alt_m': 'altitude', 'elev_m': 'elevation', 'z_m': 'height',
           **{f'{name}_m': name for name in HEIGHT_SIGNS if name != 'z'}}
#: Headers that may hold a position. The user is told if such a column is not read.
COORDINATE = re.compile(r'depth|height|altitud|elevat|latitud|longitud|easting|northing|'
                        r'(?<![a-z])(x|y|z|alt|elev|lat|lon|lng|hgt|a?m?sl|agl)(?![a-z])')
#: The name of a column that the setting turns off, or replaces by another.
UNUSED = '(unused)'


def plain_header(header: str) -> str:
    """Return it in lower case, with underscores, and without a unit that is the usual one."""
    header = plain_name(header).strip('"#').strip().lower()
    header = re.sub(r'\s*[(\[](s|m|deg|degrees|°)[)\]]$', '', header)
    return re.sub(r'[\s_-]+', '_', header)


def parse_columns(setting: str, columns: object) -> dict[str, list[str]]:
    """Convert the setting, which has a header, a list of headers or `off` for each name."""
    if not isinstance(columns, Mapping):
        raise ValueError(
            f'{setting} must have lines such as "time: Detection time", not {columns!r}')
    headers_by_name = {}
    for key, value in columns.items():
        name = plain_header(str(key))
        name = ALIASES.get(name, name)
        if value is False or value == 'off':  # YAML may read off as False
            value = []
        headers = list(value) if isinstance(value, list | tuple) else [value]
        if not all(isinstance(header, str | int) and plain_header(str(header))
                   for header in headers):
            raise ValueError(f'{setting} must give a header or off for {key!r}, not {value!r}')
        if headers and name not in COLUMN_NAMES:
            raise ValueError(
                f'{setting} has {key!r}, which is not one of {", ".join(COLUMN_NAMES)}: '
                'write that name first, and then your header')
        headers_by_name[name] = [str(header) for header in headers]
    return headers_by_name


def column_names(headers: Sequence[str], columns: Columns) -> list[str]:
    """Return the name of each header's column.

    If several headers could stand for a name, one that `columns` gives comes first, then the name
    itself, and then an alias.
    """
    plain_headers = [plain_header(header) for header in headers]
    given_names = {plain_header(header): name for name in columns for header in columns[name]}
    taken = {given_names[header] for header in plain_headers if header in given_names}
    turned_off = {name for name in columns if not columns[name]}
    names = []
    for header in plain_headers:
        name = ALIASES.get(header, header)
        if header in given_names:
            name = given_names[header]
        elif name in taken or name in turned_off:
            name = UNUSED
        elif name in plain_headers:
            name = header
        names.append(name)
    return names


def looks_like_a_coordinate(name: str) -> bool:
    return COORDINATE.search(name) is not None
