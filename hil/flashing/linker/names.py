"""Short names for attributes, parameters and globals.

A board interns each distinct name once, and a file encodes its first 128 names in one byte. All three
kinds therefore share one pool. Two attributes share a name unless a class has both (greedy colouring).
"""

import ast
import re
from collections import Counter
from itertools import product
from string import ascii_lowercase, ascii_uppercase

from hil.flashing.linker.symbols import (
    Module,
    Scope,
    get_body,
    get_name,
    get_parameters,
    is_symbol,
    iter_bound,
    walk,
    walk_all,
)

_PARAMETER_POOL = 12
"""Number of short names that are reserved for parameters, and never given to a global."""
_NAME_LISTS = ("LAYOUT", "RETAINED")
"""Class attributes whose string value names other attributes."""
_LISTED_NAME = re.compile(r"(?<![:\w])\w+")
_RECORD = "protocol.record:Record"


_STATIC_NAMES = """
    ArithmeticError AssertionError AttributeError BaseException EOFError GeneratorExit ImportError
    IndentationError IndexError KeyError LookupError NameError NoneType NotImplementedError OverflowError
    RuntimeError StopIteration SyntaxError TypeError ZeroDivisionError builtins bytecode callable chr clear
    copy count dict dir end endswith eval exec extend find format globals hash id index insert isalpha
    isdigit islower isspace issubclass isupper iter key keys little locals lower lstrip map next
    object ord popitem pow readinto readline remove replace reverse rfind rindex rsplit rstrip sep start
    startswith staticmethod stop strip throw type update upper value values"""
"""Names that the .mpy format numbers itself (`static_qstr_list` in py/makeqstrdata.py). Loading one takes
no heap and no search, whereas any other name is compared with all that the board has interned."""

_CORE_NAMES = """
    e pi re EIO INT PTR RAW bin erf hex inf nan oct sub tau AUTO GZIP INT8 LONG UINT VOID ZLIB acos argv
    asin cosh dump erfc exit fabs imag log2 modf real rect seed sinh tanh ARRAY EBADF EPERM INT16 INT32
    INT64 SHORT UINT8 ULONG acosh array asinh atanh chdir cmath const deque dumps errno expm1 frexp gamma
    group heapq ipoll isinf isnan ldexp log10 match mkdir phase polar rmdir slice stdin trunc union BFINT8
    BF_LEN BF_POS EACCES EAGAIN EEXIST EINVAL EISDIR ENODEV ENOENT ENOMEM NATIVE POLLIN UINT16 UINT32 UINT64
    USHORT center choice enable getcwd getter lgamma modify random search setter sizeof stderr stdout unlink
    BFINT16 BFINT32 BFUINT8 ENOBUFS FLOAT32 FLOAT64 POLLERR POLLHUP POLLOUT compile complex degrees deleter
    disable discard fromhex heapify heappop hexlify isclose listdir maxsize popleft radians randint statvfs
    uctypes uniform BFUINT16 BFUINT32 EALREADY ENOTCONN Ellipsis LONGLONG bytes_at calcsize execfile
    fromkeys heappush issubset kbd_intr mem_info platform register reversed schedule ETIMEDOUT addressof
    byteorder errorcode factorial frozenset heap_lock isenabled opt_level pack_into qstr_info randrange
    stack_use unhexlify difference isdisjoint issuperset"""
"""Names of MicroPython's core modules. They are in the interpreter's sorted table, so they take no heap, and
do not lengthen the search for the other names."""


def list_short_names(modules: list[Module], fixed: frozenset[str]) -> list[str]:
    """Return the pool of short names: MicroPython's own that the program leaves free, then A to Z, aA..."""
    used = set(fixed)
    for node in walk_all(modules):
        if isinstance(node, ast.Name):
            used.add(node.id)
        elif isinstance(node, (ast.arg, ast.keyword)):
            used.add(str(node.arg))
        elif isinstance(node, ast.FunctionDef):
            used.add(node.name)
    letters = product(("", *ascii_lowercase), ascii_uppercase)
    # Short ones first, since the strings of _NAME_LISTS spell them out on the heap.
    names = (*sorted(_STATIC_NAMES.split(), key=len), *_CORE_NAMES.split(), *map("".join, letters))
    return [name for name in names if name not in used]


def _get_lineages(modules: list[Module]) -> dict[str, list[ast.ClassDef]]:
    lineages: dict[str, list[ast.ClassDef]] = {}
    for node in walk_all(modules):
        if isinstance(node, ast.ClassDef):
            bases = (lineages.get(ast.unparse(base), []) for base in node.bases)
            lineages[node.name] = [node, *(ancestor for base in bases for ancestor in base)]
    return lineages


def _get_members(cls: ast.ClassDef) -> set[str]:
    sets = (n for n in walk(cls) if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store))
    return {*iter_bound(cls.body), *(n.attr for n in sets if ast.unparse(n.value) == "self")}


def _colour_names(classes: list[set[str]], uses: Counter[str], pool: list[str]) -> dict[str, str]:
    short: dict[str, str] = {}
    for name in sorted(set().union(*classes), key=lambda name: (-uses[name], name)):
        used = {short.get(other) for members in classes if name in members for other in members}
        short[name] = next(free for free in pool if free not in used)
    return short


def shorten_attributes(modules: list[Module], fixed: frozenset[str], pool: list[str]) -> None:
    """Shorten the attributes of the program's classes, except `fixed`, which external code uses."""
    lineages, nodes = _get_lineages(modules), walk_all(modules)
    classes = [
        {
            name
            for cls in lineage
            for name in _get_members(cls)
            if name not in fixed and not name.startswith("__")
        }
        for lineage in lineages.values()
    ]
    short = _colour_names(
        classes, Counter(node.attr for node in nodes if isinstance(node, ast.Attribute)), pool
    )
    records = {name for name, lineage in lineages.items() if lineage[-1].name == _RECORD}
    members = {lineage[0]: set(iter_bound(lineage[0].body)) for lineage in lineages.values()}
    for node in nodes:
        if isinstance(node, ast.Attribute):
            node.attr = short.get(node.attr, node.attr)
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in records:
            for field in node.keywords:
                field.arg = short.get(str(field.arg), field.arg)
        elif isinstance(node, ast.ClassDef):
            for member in node.body:
                _shorten_member(member, short, members[node])


def _shorten_member(member: ast.stmt, short: dict[str, str], class_names: set[str]) -> None:
    """`class_names` are the names that the class body binds, and can use unqualified."""
    in_class: list[ast.AST] = [member]
    match member:
        case ast.FunctionDef():
            member.name, in_class = short.get(member.name, member.name), [member.args, *member.decorator_list]
        case ast.Assign([ast.Name(name)], ast.Constant() as text) if name in _NAME_LISTS:
            text.value = _LISTED_NAME.sub(lambda match: short.get(match[0], match[0]), str(text.value))
    for node in walk(*in_class):
        if isinstance(node, ast.Name) and node.id in class_names:
            node.id = short.get(node.id, node.id)


def shorten_parameters(modules: list[Module], fixed: frozenset[str], pool: list[str]) -> None:
    """Shorten all but `fixed` and keyword-passed parameters. Other locals have no names in bytecode."""
    skip = fixed | {node.arg for node in walk_all(modules) if isinstance(node, ast.keyword)} | {"self"}

    def rename_node(node: ast.AST, short: dict[str, str]) -> None:
        inner = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Name):
            node.id = short.get(node.id, node.id)
        elif isinstance(node, Scope):
            rename_node(node.args, short)
            inner = get_body(node)
            shared = {name for item in inner if isinstance(item, ast.Nonlocal) for name in item.names}
            shadowed = {*iter_bound(inner), *(item.arg for item in get_parameters(node))} - shared
            short = {name: new for name, new in short.items() if name not in shadowed}
            free = [new for new in pool[:_PARAMETER_POOL] if new not in short.values()]
            renamed = [item for item in node.args.args if item.arg not in skip]
            for parameter, new in zip(renamed, free, strict=False):
                short[parameter.arg] = new
                parameter.arg = new
        elif isinstance(node, ast.Nonlocal):
            node.names = [short.get(name, name) for name in node.names]
        for child in inner:
            rename_node(child, short)

    for statement in (statement for module in modules for statement in module.body):
        rename_node(statement, {})


def shorten_globals(
    body: list[ast.stmt], exported: frozenset[str], assigned: dict[str, str], pool: list[str]
) -> dict[str, str]:
    """Shorten the globals of one file, and return the new name of each symbol defined or used.

    A symbol keeps the name `assigned` in another file if possible, so that its import needs no alias.
    """
    nodes = walk(*body)
    uses = Counter(node.id for node in nodes if isinstance(node, ast.Name) and is_symbol(node.id))
    defined = list(iter_bound(body))
    uses.update(defined)
    pinned = {name: get_name(name) for name in defined if get_name(name) in exported}
    if len(set(pinned.values())) < len(pinned):
        raise LookupError(f"exported globals of one file have duplicate names: {sorted(pinned)}")
    for name in sorted(uses.keys() & assigned.keys()):
        if assigned[name] not in pinned.values():
            pinned[name] = assigned[name]
    free = (new for new in pool[_PARAMETER_POOL:] if new not in pinned.values())
    short = {
        name: pinned.get(name) or next(free) for name in sorted(uses, key=lambda name: (-uses[name], name))
    }
    for node in nodes:
        if isinstance(node, ast.Name):
            node.id = short.get(node.id, node.id)
        elif isinstance(node, (ast.FunctionDef, ast.ClassDef)):
            node.name = short.get(node.name, node.name)
        elif isinstance(node, ast.alias) and node.asname:
            node.asname = short.get(node.asname, node.asname)
        elif isinstance(node, ast.Global):
            node.names = [short[name] for name in node.names]
    return short
