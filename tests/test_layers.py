"""The direction of imports, read from the source."""
import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import stonesoup_pfl

ROOT = Path(stonesoup_pfl.__file__).parent
#: From the bottom. A module imports from its own folder, and from layers below its own.
LAYERS = [
    {'core'},
    {'support'},
    {'description'},
    {'batch'},
    {'filtering', 'tables'},
    {'trajectory'},
    {'learning', 'saved'},
    {'components'},
    {'recording', 'study'},
    {'public'},
    {'cli'},
]
#: Top-level modules are components, but for these.
TOP_LEVEL = {
    'types': 'description', 'models': 'description', 'birth': 'description',
    'switching': 'description', 'feeder': 'components', '_public': 'public', '__init__': 'public',
    '__main__': 'cli',
}
MODULES = {'.'.join(path.relative_to(ROOT).with_suffix('').parts): path
           for path in ROOT.rglob('*.py')}


def folder_of(module):
    first, dot, _ = module.partition('.')
    return TOP_LEVEL.get(first, first if dot else 'components')


def height_of(folder):
    return next(height for height, folders in enumerate(LAYERS) if folder in folders)


def import_statements(module):
    """Also those within functions, and those for the type checker."""
    tree = ast.parse(MODULES[module].read_text(encoding='utf-8'))
    return [node for node in ast.walk(tree) if isinstance(node, ast.Import | ast.ImportFrom)]


def own_imports(module):
    found = set()
    for node in import_statements(module):
        if isinstance(node, ast.Import) or not node.level:
            continue
        base = module.split('.')[:-node.level] + (node.module.split('.') if node.module else [])
        for alias in node.names:
            options = ([*base, alias.name], [*base, alias.name, '__init__'], base,
                       [*base, '__init__'])
            if alias.name != '__version__':  # which is set before anything is imported
                found.add(next(name for name in map('.'.join, options) if name in MODULES))
    return found


def other_packages(module):
    names = []
    for node in import_statements(module):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif not node.level:
            names.append(node.module)
    return {name.partition('.')[0] for name in names}


def test_the_scan_finds_imports_of_each_form():
    assert {'filtering.progress', 'filtering.crowding', 'ghosts'} <= own_imports('tracker')
    assert {'numpy', 'stonesoup'} <= other_packages('tracker')


@pytest.mark.parametrize('folder', sorted(set().union(*LAYERS)))
def test_imports_go_downward(folder):
    members = [module for module in MODULES if folder_of(module) == folder]
    upward = [(module, other) for module in members for other in own_imports(module)
              if folder_of(other) != folder and height_of(folder_of(other)) >= height_of(folder)]
    assert members and not upward


def test_every_module_is_in_a_layer_and_imports_its_own_package_relatively():
    assert {folder_of(module) for module in MODULES} == set().union(*LAYERS)
    assert not [module for module in MODULES if 'stonesoup_pfl' in other_packages(module)]


def test_no_modules_import_each_other_in_a_circle():
    order = TopologicalSorter({module: own_imports(module) for module in MODULES}).static_order()
    assert set(order) == set(MODULES)


def test_the_core_does_not_know_stone_soup():
    core = [module for module in MODULES if folder_of(module) == 'core']
    assert not [module for module in core if 'stonesoup' in other_packages(module)]
