"""Sphinx configuration."""
import inspect

import stonesoup_pfl
import stonesoup_pfl.study

project = 'stonesoup-pfl'
extensions = ['myst_parser', 'sphinx.ext.autodoc', 'sphinx.ext.mathjax', 'sphinx.ext.napoleon']
myst_enable_extensions = ['dollarmath']
myst_heading_anchors = 3
exclude_patterns = ['_build']
default_role = 'code'
html_show_copyright = False
# Wide enough for a line of 99 characters, and for the longest name of a class.
html_theme_options = {'page_width': 'min(1240px, 96vw)', 'sidebar_width': '280px',
                      'body_max_width': 'none', 'code_font_size': '0.8em'}
autodoc_member_order = 'bysource'
autodoc_typehints = 'none'
autodoc_class_signature = 'separated'
autodoc_default_options = {'exclude-members': '__init__, __new__'}

EXPORTED = [getattr(module, name) for module in (stonesoup_pfl, stonesoup_pfl.study)
            for name in module.__all__]


def is_hidden(base):
    """Whether it is a class of ours that has no entry of its own."""
    return base.__module__.startswith('stonesoup_pfl') and base not in EXPORTED


def list_properties(app, what, name, value, options, lines):
    """Document a component's arguments from its Stone Soup properties, inherited ones included."""
    if what != 'class':
        return
    for key, field in getattr(value, 'properties', {}).items():
        text = ' '.join((field.doc or '').split())
        if field.default is field.empty:
            text = f'(required) {text}'
        elif isinstance(field.default, bool | int | float | str | tuple):
            text += f' Default: ``{field.default!r}``.'
        lines += ['', f':param {key}: {text}']


def list_inherited_methods(app, what, name, value, options, lines):
    """Document the methods that a class has from a hidden base, since no other entry does."""
    if what != 'class':
        return
    for key, _ in inspect.getmembers(value, inspect.isfunction):
        owner = next(base for base in value.__mro__ if key in vars(base))
        # A proposal's inherited steps are internal, and listing them would promise to keep them.
        if is_hidden(owner) and not key.startswith('_') and owner.__name__ != 'KernelProposal':
            lines += ['', f'.. automethod:: {name}.{key}', '']


def replace_hidden_bases(app, name, value, options, bases):
    """Show a hidden base's own bases in its place."""
    def shown(base):
        if inspect.isclass(base) and is_hidden(base):
            return [one for parent in base.__bases__ for one in shown(parent)]
        return [base]
    bases[:] = dict.fromkeys(one for base in bases for one in shown(base))


def drop_module_docstrings(app, what, name, value, options, lines):
    """They are for readers of the source, and api.rst has its own introduction."""
    if what == 'module':
        lines.clear()


def keep_colons(app, what, name, value, options, lines):
    """Start with an empty comment, or Napoleon takes the words before a colon for a type."""
    if what in ('attribute', 'property') and lines:
        lines[:0] = ['..', '']


def skip_properties(app, what, name, value, skip, options):
    return True if type(value).__name__ == 'Property' else None


def setup(app):
    app.connect('autodoc-process-docstring', list_properties)
    app.connect('autodoc-process-docstring', list_inherited_methods)
    app.connect('autodoc-process-docstring', drop_module_docstrings)
    app.connect('autodoc-process-docstring', keep_colons, priority=400)  # before Napoleon
    app.connect('autodoc-process-bases', replace_hidden_bases)
    app.connect('autodoc-skip-member', skip_properties)
