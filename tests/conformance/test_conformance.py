"""Each concrete class of Stone Soup's works with ours, or is refused and listed with its reason.

`pytest tests/conformance -s` prints the counts.
"""
import re
from pathlib import Path

import components  # noqa: F401  (these three fill the register)
import consumers  # noqa: F401
import pytest
import sensing  # noqa: F401
from census import REFUSED, WORKS, concrete_classes
from matplotlib import pyplot

CLASSES = concrete_classes()
MANUAL = (Path(__file__).parents[2] / 'docs' / 'reference.md').read_text(encoding='utf-8')


@pytest.mark.parametrize('kind', [kind for kinds in CLASSES.values() for kind in kinds],
                         ids=lambda kind: kind.__name__)
def test_works_or_is_refused(kind, tmp_path):
    name = kind.__name__
    assert (name in WORKS) != (name in REFUSED), f'{name} needs one check'
    if name in WORKS:
        WORKS[name](kind, tmp_path)
        pyplot.close('all')
    else:
        act, words = REFUSED[name]
        with pytest.raises((TypeError, NotImplementedError), match=words):
            act(kind)
        assert re.search(rf'(?m)^\|[^|]*`{name}`[^|]*\| \w', MANUAL), 'the manual gives no reason'


def test_the_manual_has_the_count():
    names = {family: {kind.__name__ for kind in kinds} for family, kinds in CLASSES.items()}
    names['all'] = set().union(*names.values())
    assert names['all'] == WORKS.keys() | REFUSED.keys()
    rows = [f'| {family} | {len(members & WORKS.keys())} | {len(members & REFUSED.keys())} |'
            for family, members in names.items()]
    print('\n| Stone Soup classes | work | refused |', *rows, sep='\n')
    assert f'{len(WORKS)} of them work' in MANUAL
