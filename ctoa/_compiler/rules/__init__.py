"""The lowering rules that serve every target."""

from ctoa._compiler.lowering import Rules
from ctoa._compiler.rules import control_flow, elementwise, indexing, reductions, shapes, sorting

_MODULES = control_flow, elementwise, indexing, reductions, shapes, sorting
RULES: Rules = {name: rule for module in _MODULES for name, rule in module.RULES.items()}
