"""The stored form of a scan. Pickles name `load`, so it must keep its name and its place."""
from collections.abc import Sequence

from ..batch.measurements import Measurements
from ..batch.scan import Scan
from . import VERSION, Plain, check_version

FIELDS = ('sensor', 'model', 'timestamp', 'values', 'group', 'clicks', 'signatures',
          'learnt_clutter', 'detections', 'angles', 'source', 'tag')


def save(parts: Sequence[Measurements]) -> Plain:
    return {'version': VERSION,
            'parts': [{name: getattr(part, name) for name in FIELDS} for part in parts]}


def load_parts(form: Plain) -> list[Measurements]:
    return [Measurements(**part) for part in check_version(form)['parts']]


def load(form: Plain) -> Scan:
    return Scan(load_parts(form))
