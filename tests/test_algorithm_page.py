"""The table of constants in the page on the default algorithm is that of the code."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGE = (ROOT / "docs" / "algorithm.md").read_text(encoding="utf-8")


def constants(path):
    """The names at the top of a module that stand for numbers, each with its value as written."""
    source, found = path.read_text(encoding="utf-8"), {}
    for line in ast.parse(source).body:
        if not isinstance(line, ast.Assign):
            continue
        (target,) = line.targets
        is_several = isinstance(target, ast.Tuple)
        pairs = (
            zip(target.elts, line.value.elts, strict=True) if is_several else [(target, line.value)]
        )
        for name, value in pairs:
            if any(type(getattr(node, "value", None)) in (int, float) for node in ast.walk(value)):
                text = ast.get_source_segment(source, value)
                found[name.id.lstrip("_")] = re.sub(r"\((\S+)\)", r"\1", text).replace(
                    "EpsTo", "ε^"
                )
    return found


def test_each_file_in_the_table_has_just_those_constants():
    rows = re.findall(r"^\| .* \| `(\S+\.py)` \| (.*) \|$", PAGE.partition("## Constants")[2], re.M)
    assert len(rows) > 20
    for file, listed in rows:
        assert dict(re.findall(r"`(\w+)` ([^;]+)", listed)) == constants(ROOT / "ctoa" / file), file


def test_each_file_that_is_named_exists():
    files = set(re.findall(r"`(\S+\.py)`", PAGE))
    assert len(files) > 20
    assert not [file for file in files if not (ROOT / "ctoa" / file).exists()]
