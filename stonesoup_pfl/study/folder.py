"""Save a study's runs, and tell whether a saved run still stands for the job of its name.

Each run is a JSON file, which also holds its scenario's fields, and digests of its data and of its
tracker. If any of those differs from the job's, the run is refused, since a table should not mix
the scores of two experiments under one name.
"""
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
from ..tables.output import write_atomically
from .data import SimulatedData
from .factory import digest_tracker
from .isolation import TRACKING_STREAM, seeded
from .job import Job, JobResult, Run, naming_errors, simulate
from .methods import CORRECTED_IN, known_names
from .scenario import Scenario

FORMAT = 1
#: Older folders may hold users' own methods of these names, whose files must still be found.
LATER_NAMES = ('offline', 'oracle-smoothed', 'stock-smoothed')


class Folder:
    """The saved runs of one study.

    It tries each scenario and factory when it is made, so that a faulty one fails before any long
    run.
    """

    def __init__(self, path: Path, jobs: Iterable[Job]) -> None:
        self.path = path / 'runs'
        self._data_digests: dict[tuple[str, int], str | None] = {}  # by setting and seed
        self._tracker_digests: dict[tuple[str, str], str] = {}  # by setting and method
        self._num_outdated: Counter[str] = Counter()  # by method
        samples: dict[str, SimulatedData] = {}  # by setting
        for job in jobs:
            if type(job.scenario) is Scenario and isinstance(job.method, str):
                continue  # neither is the user's
            if job.setting not in samples:
                self._simulate(job)  # twice, to check that the seed gives the same data
                samples[job.setting] = self._simulate(job)
            key = (job.setting, job.name)
            if not isinstance(job.method, str) and key not in self._tracker_digests:
                with naming_errors(str(job)), seeded(0, TRACKING_STREAM):
                    self._tracker_digests[key] = digest_tracker(
                        job.method, job.scenario, samples[job.setting])
        self.path.mkdir(parents=True, exist_ok=True)

    def save(self, job: Job, result: JobResult) -> None:
        self._check_reproducible(job, result.data_digest)
        write_atomically(self._path_of(job), json.dumps({
            'format': FORMAT,
            'version': __version__,
            'scenario': _scenario_fields(job),
            'data': result.data_digest,
            'tracker': self._tracker_digests.get((job.setting, job.name)),
            'run': asdict(result.run)}))

    def load(self, job: Job) -> Run | None:
        """Return the job's saved run, if there is one. A run of a different job is an error."""
        path = self._path_of(job)
        if not path.exists():
            return None
        try:
            saved = json.loads(path.read_text())
            run = None
            if saved['format'] == FORMAT and saved['scenario'] == _scenario_fields(job):
                run = Run(**saved['run'])
            version = _parse_version(saved['version'])
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f'{path}: not a saved run; remove it, or use another folder') from None
        if run is None or (run.setting, run.method) != (job.setting, job.name):
            raise InputError(f'{path}: saved for another scenario or format; use another folder')
        if saved.get('data') and saved['data'] != self._data_digest(job):
            raise InputError(f'{path}: saved for another scenario, since setting {job.setting!r} '
                             'now gives other data for its seed; use another folder')
        if saved.get('tracker') != self._tracker_digests.get((job.setting, job.name)):
            all_seeds = path.with_name(path.name.rpartition('_')[0] + '_*.json')
            raise InputError(f'{path}: saved for another tracker than {job.name!r} now is, or '
                             f'one that holds the time of day; rename it, or remove {all_seeds}')
        corrected_in = _parse_version(CORRECTED_IN.get(job.name, '0'))
        if job.name in known_names(job.scenario) and version < corrected_in:
            self._num_outdated[job.name] += 1
        return run

    def warn_of_outdated_runs(self) -> None:
        for name, count in self._num_outdated.items():
            warnings.warn(
                f'{name} was corrected in version {CORRECTED_IN[name]}, and {count} of its runs '
                f'in {self.path} are older. Their scores are used as they are, so remove those '
                'files or use another folder before you compare them with new runs', stacklevel=3)

    def warn_of_repeated_data(self) -> None:
        num_seeds = Counter((setting, digest)
                            for (setting, _), digest in self._data_digests.items() if digest)
        for setting in sorted({setting for (setting, _), count in num_seeds.items() if count > 1}):
            warnings.warn(f'setting {setting!r} gave the same data for different seeds, so its '
                          'intervals are too narrow', stacklevel=3)

    def _path_of(self, job: Job) -> Path:
        name = job.name
        is_factory = not isinstance(job.method, str)
        if is_factory and (name in LATER_NAMES or name not in known_names(job.scenario)):
            # Any text may name a method, and names may differ only in case, or in where _ falls.
            suffix = hashlib.sha256(json.dumps([job.setting, name]).encode()).hexdigest()[:8]
            name = f'{re.sub(r"[^A-Za-z0-9]+", "-", name)[:40]}-{suffix}'
        return self.path / f'{job.setting}_{name}_{job.seed}.json'

    def _simulate(self, job: Job) -> SimulatedData:
        data, digest = simulate(job.setting, job.scenario, job.seed)
        self._check_reproducible(job, digest)
        return data

    def _data_digest(self, job: Job) -> str | None:
        if (job.setting, job.seed) not in self._data_digests:
            self._simulate(job)
        return self._data_digests[job.setting, job.seed]

    def _check_reproducible(self, job: Job, digest: str | None) -> None:
        """Keep the first digest of the data of a setting and seed, and refuse any other."""
        if self._data_digests.setdefault((job.setting, job.seed), digest) != digest:
            raise InputError(
                f'setting {job.setting!r} gave different data twice for seed {job.seed}. Make '
                "everything random inside simulate, from its seed or numpy's global generator; "
                'give a ClutterModel distribution=np.random.uniform; and give sensors the truths '
                'in a list or an OrderedSet, since the order of a set varies')


def _scenario_fields(job: Job) -> dict[str, object]:
    if isinstance(job.scenario, Scenario):
        return asdict(job.scenario)
    return {'position': [int(axis) for axis in job.scenario.position],
            'cutoff': float(job.scenario.cutoff)}


def _parse_version(version: str) -> list[int]:
    return [int(number) for number in re.findall(r'\d+', version)]
