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
EPISODES = 20_000_000
SUBJECT_EPISODES = 20_000
PATH_CELLS = 50_000_000
KNOTS = 50
INNER_SPLINE_KNOTS = 30
SPLINE_KNOTS = 200  # of a distribution, as are the next
PIECEWISE_KNOTS = 10_000
CLUSTER_ROWS = 100_000
CLUSTER_CELLS = 10_000_000
CAUSES = 50
CAUSE_CELLS = 20_000_000
REGRESSION_CAUSES = 20
TRANSITION_PARAMETERS = 60
INCIDENCE_LIMITS = 2_000
COURSE_CELLS = 5_000_000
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


def check_episodes(count: int) -> None:
    mend = "Cut at fewer times, merge episodes whose covariates are equal, or fit a sample."
    check("episodes", count, EPISODES, mend)


def check_subject_episodes(most: int) -> None:
    mend = "See that the identifier names subjects, or cut the follow-up at fewer times."
    check("episodes of one subject", most, SUBJECT_EPISODES, mend)


def check_causes(count: int) -> None:
    mend = "See that the column holds each event's kind, not a measurement; pool the rare kinds."
    check("causes", count, CAUSES, mend)


def check_prediction(subjects: int, points: int) -> None:
    mend = "Ask for fewer subjects at a time, or for fewer times or samples."
    check("predicted cells", subjects * points, PREDICTED_CELLS, mend)
