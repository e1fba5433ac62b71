"""The sizes past which torchic refuses at once, before time or memory run out."""

from torchic.errors import DataError

__all__: list[str] = []

ROWS = 50_000_000
DESIGN_COLUMNS = 500
DESIGN_CELLS = 500_000_000
TEXT_LEVELS = 100
STRATA = 100_000
PARAMETRIC_STRATA = 2_000
SMOOTH_PARAMETERS = 500
KNOTS = 50
CAUSES = 50
PAIRWISE_ROWS = 200_000
PREDICTED_CELLS = 100_000_000


def check(what: str, size: int, limit: int, mend: str) -> None:
    if size > limit:
        raise DataError(f"{size:,} {what} are more than the limit of {limit:,}. {mend}")


def check_design(rows: int, columns: int) -> None:
    check("rows", rows, ROWS, "Merge equal rows into weights, or fit a sample.")
    mend = "Name fewer covariates, or pool the levels of a categorical one."
    check("design columns", columns, DESIGN_COLUMNS, mend)
    check("design cells (rows times columns)", rows * columns, DESIGN_CELLS, mend)


def check_prediction(subjects: int, points: int) -> None:
    mend = "Ask for fewer subjects at a time, or for fewer times or samples."
    check("predicted cells", subjects * points, PREDICTED_CELLS, mend)
