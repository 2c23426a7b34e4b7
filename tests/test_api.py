"""Every exported name and signature is a promise. Run as a module, this prints today's."""

import dataclasses
import enum
import inspect
import re
from pathlib import Path

import ctoa

ROOT = Path(__file__).parent.parent


def signature(fn):
    found = inspect.signature(fn)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name[0] != "_"]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def members(name, cls):
    if issubclass(cls, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in cls)
        return
    # What an exported base has is listed under that base.
    exported = [base for base in cls.__mro__[1:] if base in dict(exports(ctoa)).values()]
    yield f"{name}{signature(cls)}" if cls is not ctoa.Run else name
    yield from (f"{name} extends {base.__name__}" for base in exported)
    for member in sorted(attributes(cls).difference(*map(attributes, exported))):
        value = getattr(cls, member, None)
        yield f"{name}.{member}" + (signature(value) if inspect.isroutine(value) else "")


def attributes(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("ctoa")]
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    names = {name for base in own for name in vars(base)} | {field.name for field in fields}
    return {name for name in names if not name.startswith("_")}


def exports(module):
    for name in sorted(module.__all__):
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from exports(value)
        else:
            yield f"{module.__name__}.{name}", value


def listing():
    for name, value in exports(ctoa):
        yield from members(name, value) if inspect.isclass(value) else [name + signature(value)]


def test_the_names_and_signatures_are_those_promised():
    assert list(listing()) == (ROOT / "tests/data/api.txt").read_text("utf-8").splitlines()


def test_no_other_module_looks_public():
    found = {path.stem for path in (ROOT / "ctoa").glob("[a-z]*")} - {"py"}
    assert found == {name for name in ctoa.__all__ if inspect.ismodule(getattr(ctoa, name))}
    assert not [path for name in found for path in (ROOT / "ctoa" / name).glob("[a-z]*")]


def test_every_export_has_a_docstring_of_its_own():
    assert [name for name, value in exports(ctoa) if not value.__doc__] == []


def test_the_citation_has_the_version():
    cited = re.search(r"^version: (.*)", (ROOT / "CITATION.cff").read_text("utf-8"), re.MULTILINE)
    assert cited[1] == ctoa.__version__


if __name__ == "__main__":
    print(*listing(), sep="\n")
