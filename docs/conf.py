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
    if what != 'class':
        return
    for key, field in getattr(value, 'properties', {}).items():
        text = ' '.join((field.doc or '').split())
        if isinstance(field.default, bool | int | float | str | tuple):
            text += f' Default: ``{field.default!r}``.'
        lines += ['', f':param {key}: {text}']


def skip_properties(app, what, name, value, skip, options):
    return True if type(value).__name__ == 'Property' else None


def setup(app):
    app.connect('autodoc-process-docstring', list_properties)
    app.connect('autodoc-skip-member', skip_properties)
