"""The terms of a formula, and the columns that they read. Nothing here evaluates one."""

import ast
import builtins
import re
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from torchic.errors import DataError

# Names that a formula knows without a column. "id" and "type" are always meant as columns.
_RESERVED = (set(TRANSFORMS) | set(vars(builtins))) - {"id", "type"}
_SUM_OF_NAMES = re.compile(r" *[a-zA-Z]\w*( *\+ *[a-zA-Z]\w*)* *", re.ASCII)
_LOOKUP = Factor.EvalMethod.LOOKUP
_BACKTICKED = re.compile(r"`([^`]*)`")


def read_terms(formula: str, available: list[Any]) -> list[Term]:
    """Without the intercept, whose place the baseline takes."""
    if not isinstance(formula, str):
        raise ValueError(f"formula must be text, such as 'age + sex'; got {formula!r}.")
    if _SUM_OF_NAMES.fullmatch(formula):  # parsing it would take longer than a small fit
        names = dict.fromkeys(name.strip() for name in formula.split("+"))
        return [Term([Factor(name, eval_method=_LOOKUP)]) for name in names]
    try:
        context = {"__formulaic_variables_available__": [str(name) for name in available]}
        parsed = Formula(formula, _context=context)
    except (FormulaicError, SyntaxError) as error:
        hint = "Put a name with spaces or symbols in `backticks`."
        raise DataError(
            f"The formula {formula!r} cannot be read: {str(error).splitlines()[0]} {hint}"
        ) from None
    if not isinstance(parsed, SimpleFormula):
        raise DataError(f"The formula names covariates only, with no '~' or '|'; got {formula!r}.")
    return [term for term in parsed if term.degree > 0]


def is_lookup(factor: Factor) -> bool:
    return factor.eval_method is _LOOKUP


def mentioned(factor: Factor, labels: list[Any]) -> list[Any]:
    """The columns that a factor reads. One that is missing is reported when it is looked up."""
    if is_lookup(factor):
        return [next((label for label in labels if str(label) == factor.expr), factor.expr)]
    # Quoted text names a column only inside Q(...).
    code = re.sub(r"(?<!Q\()(?<![\w`])('[^']*'|\"[^\"]*\")", "''", factor.expr)
    pattern = r"(?<![\w.]){}(?!\w|\s*(\(|=[^=]))"
    return [name for name in labels if re.search(pattern.format(re.escape(str(name))), code)]


def free_names(factor: Factor) -> list[str]:
    """The names in a factor's code that could only be columns, whether or not there are such."""
    if is_lookup(factor):
        return []
    quoted = _BACKTICKED.findall(factor.expr) + re.findall(r"Q\(['\"](.*?)['\"]\)", factor.expr)
    try:
        nodes = list(ast.walk(ast.parse(_BACKTICKED.sub("(None)", factor.expr).strip())))
    except SyntaxError:  # formulaic reports it
        return quoted
    names = [node for node in nodes if isinstance(node, ast.Name)]
    arguments = {node.arg for node in nodes if isinstance(node, ast.arg)}
    assigned = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    bound = _RESERVED | arguments | assigned
    return quoted + [node.id for node in names if node.id not in bound]


def subtracted(formula: str) -> list[str]:
    """The names that follow a minus sign outside any brackets."""
    outside = re.sub(r"\([^()]*\)|\{[^{}]*\}", "", formula)
    return [name.strip("`") for name in re.findall(r"-\s*(`[^`]*`|\w+)", outside)]


def is_declared(name: Any, factors: list[Factor]) -> bool:
    """Whether the column is used as C(name, ...) and in no other way."""
    if all(map(is_lookup, factors)):
        return False
    pattern = rf"C\(\s*`?{re.escape(str(name))}`?\s*[,)]"
    uses = [factor for factor in factors if name in mentioned(factor, [name])]
    return bool(uses) and all(re.match(pattern, factor.expr) for factor in uses)


def renamed(factor: Factor, aliases: dict[str, str]) -> Factor:
    if is_lookup(factor):
        return factor
    code = _BACKTICKED.sub(lambda found: aliases.get(found[1], found[0]), factor.expr)
    return Factor(code, eval_method=factor.eval_method)
