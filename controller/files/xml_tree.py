"""Parse XML without expanding entities or accessing the network."""

import re
from typing import TypeAlias

from lxml import etree

from controller.errors import InputError
from controller.files.documents import check_document_size
from controller.files.text import Text

XmlElement: TypeAlias = etree._Element

_DECLARATION = re.compile(r"^\s*<\?xml\s[^>]*>")


def parse_xml(text: Text) -> XmlElement:
    """Return the root element, with the namespaces removed from all tags."""
    check_document_size(text)
    # The text is already decoded, so the declared encoding must not apply. Line numbers are preserved.
    content = _DECLARATION.sub(lambda match: "\n" * match[0].count("\n"), text.content)
    parser = etree.XMLParser(resolve_entities=False, no_network=True, remove_comments=True, remove_pis=True)
    try:
        root = etree.fromstring(content, parser)
    except etree.XMLSyntaxError as error:
        raise InputError(f"{text.source}, line {error.lineno}: not valid XML: {error.msg}") from None
    if (dtd := root.getroottree().docinfo.internalDTD) is not None and dtd.entities():
        raise InputError(f"{text.source}: the DOCTYPE declares entities, which are not expanded; remove it")
    for element in root.iter("*"):
        element.tag = str(element.tag).rpartition("}")[2]
    return root


def get_text(element: XmlElement) -> str:
    """Return the stripped text of `element`, without that of its children."""
    return "".join([element.text or "", *(child.tail or "" for child in element)]).strip()


def make_xml_error(source: str, element: XmlElement, cause: object) -> InputError:
    return InputError(f"{source}, line {element.sourceline}: {cause}")
