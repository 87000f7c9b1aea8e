"""Steps of the site's build. The site loads nothing from another host."""

import html
import logging
import re
from pathlib import Path

import griffe
from math_core import LatexError, LatexToMathML

log = logging.getLogger("mkdocs.hooks")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)
DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


def on_config(config):
    """List every page of the gallery after its index."""

    def visit(entries):
        for entry in entries:
            for child in entry.values() if isinstance(entry, dict) else ():
                if isinstance(child, list):
                    visit(child)
        if entries == ["gallery/index.md"]:
            pages = sorted(Path(config.docs_dir, "gallery").glob("*.md"))
            entries += [f"gallery/{page.name}" for page in pages if page.name != "index.md"]

    visit(config.nav)


def on_page_content(content, page, **_):
    """Typeset formulas as MathML. One that cannot be typeset fails a strict build."""
    converter = LatexToMathML(fancy_error=False)

    def typeset(found):
        tag, latex = found[1], html.unescape(found[2])
        try:
            mathml = converter.convert_with_local_state(latex, displaystyle=tag == "div")
        except LatexError as error:
            log.warning("%s: cannot typeset %r: %s", page.file.src_uri, latex, error)
            return found[0]
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(typeset, content)


class FencedDoctests(griffe.Extension):
    """Markdown would take the prompts in a docstring for quotations."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = DOCTEST.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
