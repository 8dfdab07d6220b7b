"""The names of columns: as people write them, and as the `columns` setting gives them."""
import re
from collections.abc import Mapping, Sequence

from .cells import plain_name

#: By name: the headers that stand for it. With none, a column of that name is not used.
Columns = Mapping[str, Sequence[str]]

#: The names of a third coordinate, each with the sign that makes it point up.
HEIGHTS = {'z': 1.0, 'depth': -1.0, 'altitude': 1.0, 'height': 1.0, 'elevation': 1.0}
NAMES = ('time', 'receiver_a', 'receiver_b', 'tdoa', 'ping', 'receiver', 'tag', 'x', 'y',
         'latitude', 'longitude', *HEIGHTS, 'array')
SPELLINGS = {'receivera': 'receiver_a', 'receiverb': 'receiver_b', 'lat': 'latitude',
             'lon': 'longitude', 'long': 'longitude', 'lng': 'longitude', 'alt': 'altitude',
             'elev': 'elevation', 'alt_m': 'altitude', 'elev_m': 'elevation', 'z_m': 'height',
             **{f'{name}_m': name for name in HEIGHTS if name != 'z'}}
COORDINATE = re.compile(r'depth|height|altitud|elevat|latitud|longitud|easting|northing|'
                        r'(?<![a-z])(x|y|z|alt|elev|lat|lon|lng|hgt|a?m?sl|agl)(?![a-z])')
UNUSED = '(unused)'


def column_name(header: str) -> str:
    """In lower case, with underscores, and without a unit that is the usual one."""
    header = plain_name(header).strip('"#').strip().lower()
    header = re.sub(r'\s*[(\[](s|m|deg|degrees|°)[)\]]$', '', header)
    return re.sub(r'[\s_-]+', '_', header)


def checked_columns(name: str, columns: object) -> dict[str, list[str]]:
    """From a header, a list of headers or `off` for each key."""
    if not isinstance(columns, Mapping):
        raise ValueError(f'{name} must have lines such as "time: Detection time", not {columns!r}')
    result = {}
    for written, value in columns.items():
        key = column_name(str(written))
        key = SPELLINGS.get(key, key)
        if value is False or value == 'off':
            value = []
        headers = list(value) if isinstance(value, list | tuple) else [value]
        if not all(isinstance(one, str | int) and column_name(str(one)) for one in headers):
            raise ValueError(f'{name} must give a header or off for {written!r}, not {value!r}')
        if headers and key not in NAMES:
            raise ValueError(f'{name} has {written!r}, which is not one of {", ".join(NAMES)}: '
                             'write that name first, and then your header')
        result[key] = [str(header) for header in headers]
    return result


def names_of(headers: Sequence[str], columns: Columns) -> list[str]:
    """One that `columns` gives comes before a column's own name, and that before a spelling."""
    written = [column_name(header) for header in headers]
    given = {column_name(header): name for name in columns for header in columns[name]}
    replaced = {given[header] for header in written if header in given}
    names = []
    for header in written:
        name = SPELLINGS.get(header, header)
        if header in given:
            name = given[header]
        elif name in replaced or (name in columns and not columns[name]):
            name = UNUSED
        elif name in written:
            name = header
        names.append(name)
    return names


def looks_like_a_coordinate(name: str) -> bool:
    return COORDINATE.search(name) is not None
