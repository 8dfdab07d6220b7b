"""A study's saved runs, and whether each still stands for the job that has its name."""
import hashlib
import json
import re
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

from .. import __version__
from ..tables import InputError
from ..tables.output import write_whole
from . import factory
from .data import Data
from .isolation import TRACKING, seeded
from .job import Job, Result, Run, blaming, simulate
from .methods import CORRECTED, named
from .scenario import Scenario

FORMAT = 1
#: Older folders may hold users' own methods of these names, whose files must still be found.
LATER_NAMES = ('offline', 'oracle-smoothed', 'stock-smoothed')
IRREPRODUCIBLE = (
    'setting {!r} gave different data twice for seed {}. Make everything random inside simulate, '
    "from its seed or numpy's global generator; give a ClutterModel distribution=np.random.uniform"
    '; and give sensors the truths in a list or an OrderedSet, since the order of a set varies')


def _fields(job: Job) -> dict[str, object]:
    if isinstance(job.scenario, Scenario):
        return asdict(job.scenario)
    return {'position': list(map(int, job.scenario.position)),
            'cutoff': float(job.scenario.cutoff)}


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r'\d+', version)]


class Folder:
    """It tries each scenario and factory once, so that a faulty one fails before any long run."""

    def __init__(self, path: Path, jobs: Iterable[Job]) -> None:
        self.path = path / 'runs'
        #: Digests, of the data by setting and seed, and of the trackers by setting and name.
        self.data: dict[tuple[str, int], str | None] = {}
        self.trackers: dict[tuple[str, str], str] = {}
        self.outdated: Counter[str] = Counter()
        samples: dict[str, Data] = {}
        for job in jobs:
            if type(job.scenario) is Scenario and isinstance(job.method, str):
                continue
            if job.setting not in samples:
                for _ in range(2):
                    samples[job.setting], digest = simulate(job.setting, job.scenario, job.seed)
                    self._note(job, digest)
            if not isinstance(job.method, str) and (job.setting, job.name) not in self.trackers:
                with blaming(str(job)), seeded(0, TRACKING):
                    self.trackers[job.setting, job.name] = factory.identify(
                        job.method, job.scenario, samples[job.setting])
        self.path.mkdir(parents=True, exist_ok=True)

    def _note(self, job: Job, digest: str | None) -> None:
        if self.data.setdefault((job.setting, job.seed), digest) != digest:
            raise InputError(IRREPRODUCIBLE.format(job.setting, job.seed))

    def _file(self, job: Job) -> Path:
        name = job.name
        if job.method != name and (name in LATER_NAMES or name not in named(job.scenario)):
            # Any text may name a method, and names may differ only in case, or in where _ falls.
            mark = hashlib.sha256(json.dumps([job.setting, name]).encode()).hexdigest()[:8]
            name = f'{re.sub(r"[^A-Za-z0-9]+", "-", name)[:40]}-{mark}'
        return self.path / f'{job.setting}_{name}_{job.seed}.json'

    def save(self, job: Job, result: Result) -> None:
        self._note(job, result.data)
        write_whole(self._file(job), json.dumps({
            'format': FORMAT, 'version': __version__, 'scenario': _fields(job),
            'data': result.data, 'tracker': self.trackers.get((job.setting, job.name)),
            'run': asdict(result.run)}))

    def load(self, job: Job) -> Run | None:
        path = self._file(job)
        if not path.exists():
            return None
        try:
            saved = json.loads(path.read_text())
            run = (Run(**saved['run']) if saved['format'] == FORMAT
                   and saved['scenario'] == _fields(job) else None)
            version = _numbers(saved['version'])
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f'{path}: not a saved run; remove it, or use another folder') from None
        if run is None or (run.setting, run.method) != (job.setting, job.name):
            raise InputError(f'{path}: saved for another scenario or format; use another folder')
        if saved.get('data') and saved['data'] != self._digest(job):
            raise InputError(f'{path}: saved for another scenario, since setting {job.setting!r} '
                             'now gives other data for its seed; use another folder')
        if saved.get('tracker') != self.trackers.get((job.setting, job.name)):
            files = path.with_name(path.name.rpartition('_')[0] + '_*.json')
            raise InputError(f'{path}: saved for another tracker than {job.name!r} now is, or '
                             f'one that holds the time of day; rename it, or remove {files}')
        if job.name in named(job.scenario) and version < _numbers(CORRECTED.get(job.name, '0')):
            self.outdated[job.name] += 1
        return run

    def _digest(self, job: Job) -> str | None:
        if (job.setting, job.seed) not in self.data:
            self._note(job, simulate(job.setting, job.scenario, job.seed)[1])
        return self.data[job.setting, job.seed]

    def warn_of_outdated_runs(self) -> None:
        for name, count in self.outdated.items():
            warnings.warn(
                f'{name} was corrected in version {CORRECTED[name]}, and {count} of its runs in '
                f'{self.path} are older. Their scores are used as they are, so remove those '
                'files or use another folder before you compare them with new runs', stacklevel=3)

    def warn_of_repeated_data(self) -> None:
        counts = Counter((setting, digest) for (setting, _), digest in self.data.items() if digest)
        for setting in sorted({setting for (setting, _), count in counts.items() if count > 1}):
            warnings.warn(f'setting {setting!r} gave the same data for different seeds, so its '
                          'intervals are too narrow', stacklevel=3)
