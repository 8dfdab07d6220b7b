"""Sphinx configuration."""
project = 'stonesoup-pfl'
extensions = ['myst_parser', 'sphinx.ext.autodoc', 'sphinx.ext.mathjax', 'sphinx.ext.napoleon']
myst_enable_extensions = ['dollarmath']
myst_heading_anchors = 3
exclude_patterns = ['_build']
default_role = 'code'
autodoc_member_order = 'bysource'
autodoc_typehints = 'none'
autodoc_class_signature = 'separated'
autodoc_default_options = {'exclude-members': '__init__, __new__'}


def list_properties(app, what, name, value, options, lines):
    """Document a component's arguments from its Stone Soup properties, inherited ones included."""
    for key, field in getattr(value, 'properties', {}).items() if what == 'class' else ():
        plain = isinstance(field.default, bool | int | float | str | tuple)
        own = ' '.join((field.doc or '').split())
        default = f' Default: ``{field.default!r}``.' if plain else ''
        lines += ['', f':param {key}: {own}{default}']


def skip_properties(app, what, name, value, skip, options):
    return True if type(value).__name__ == 'Property' else None


def setup(app):
    app.connect('autodoc-process-docstring', list_properties)
    app.connect('autodoc-skip-member', skip_properties)
