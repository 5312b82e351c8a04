"""The commands and their options."""

import enum
from pathlib import Path
from typing import Annotated, Any

import typer

from pcs_jax._version import __version__

app = typer.Typer(
    help="Shrink noisy group means toward each other.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


class Format(enum.StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


class Decimal(enum.StrEnum):
    point = "point"
    comma = "comma"


def _option(text: str, metavar: str | None = None, *names: str, panel: str | None = None) -> Any:
    return typer.Option(
        *names, help=text, metavar=metavar, rich_help_panel=panel, show_default=True
    )


COLUMNS = "COL[,COL]"
Files = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE",
        help="CSV, Parquet, Feather, Excel, Stata, SPSS or SAS, compressed or not; several "
        "such parts, a folder of them or a pattern such as 'sales/*.csv'; or - for standard input.",
    ),
]
Y = Annotated[str, _option("The column to average, or of events to count.", "COL", "--y")]
Groups = Annotated[
    str, _option("Each combination of these columns' labels is a group with its own mean.", COLUMNS)
]
By = Annotated[
    str | None, _option("Shrink separately for each combination of these labels.", COLUMNS)
]
MethodName = Annotated[
    str,
    _option(
        "pcs for a few groups, eb for many, multilevel for groups that share labels, eb_trend "
        "where means follow size, beta_binomial or gamma_poisson for rates, "
        "multilevel_binomial or multilevel_poisson for rates that share labels. "
        "An unknown name lists them all.",
        "NAME",
    ),
]
Variance = Annotated[
    str,
    _option(
        "How the spread within a group is estimated: auto, cell (from its own rows), pooled (from "
        "all groups) or moderated (between the two).",
        "RULE",
    ),
]
Weights = Annotated[str | None, _option("Row weights.", "COL")]
WeightType = Annotated[
    str,
    _option(
        "What the weights are: relative (as in a survey), frequency (repeated rows) or precision "
        "(inverse variances, up to a factor).",
        "TYPE",
    ),
]
Trials = Annotated[str | None, _option("--y counts events out of this many trials.", "COL")]
Exposure = Annotated[
    str | None, _option("--y counts events over this much time, or other exposure.", "COL")
]
Cluster = Annotated[str | None, _option("Rows that share this label may be correlated.", "COL")]
Levels = Annotated[
    str | None,
    _option(
        "For multilevel: labels that groups share, such as a school's district. "
        "By default the columns of --groups; district:school combines two.",
        COLUMNS,
    ),
]
Ordered = Annotated[
    str | None,
    _option(
        "For multilevel: columns of numbers or dates, such as a year, along which neighbours "
        "borrow from each other. Give the order of text as 'dose=low<medium<high'.",
        COLUMNS,
    ),
]
Target = Annotated[
    str | None,
    _option(
        "Shrink toward a regression on these numbers, and not toward one common mean. "
        "Each must be constant within a group.",
        COLUMNS,
    ),
]
TargetLabels = Annotated[
    str | None, _option("The same for columns of labels, as dummies.", COLUMNS)
]
Level = Annotated[float, _option("Coverage of the intervals.")]
Did = Annotated[
    str | None,
    _option(
        "Give the difference in differences, for the treated label and the label after treatment.",
        "COL=LABEL,COL=LABEL",
        panel="Output",
    ),
]
OutputFormat = Annotated[
    Format | None,
    _option("By default table, or what OUT's ending says.", None, "--format", panel="Output"),
]
Output = Annotated[
    Path | None, _option("Write the result to this file.", "OUT", "--output", "-o", panel="Output")
]
Plot = Annotated[Path | None, _option("Draw a .png, .pdf or .svg figure.", "IMAGE", panel="Output")]
Encoding = Annotated[
    str | None, _option("Such as cp1250.", "NAME", panel="If the file is ambiguous")
]
Delimiter = Annotated[
    str | None, _option("One character, tab or space.", "CHAR", panel="If the file is ambiguous")
]
DecimalMark = Annotated[
    Decimal | None, _option("The decimal mark.", panel="If the file is ambiguous")
]
Sheet = Annotated[
    str | None, _option("The workbook's sheet.", "NAME", panel="If the file is ambiguous")
]


def _show_version(asked: bool) -> None:
    if asked:
        from pcs_jax._kernels.library import describe_route

        print(f"pcs-jax {__version__}\n{describe_route()}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version",
            help="Show the version, and whether the compiled CPU code is in use.",
            callback=_show_version,
            is_eager=True,
        ),
    ] = False,
) -> None:
    pass


@app.command()
def fit(
    context: typer.Context,
    files: Files,
    y: Y,
    groups: Groups,
    by: By = None,
    method: MethodName = "pcs",
    variance: Variance = "auto",
    weights: Weights = None,
    weight_type: WeightType = "relative",
    trials: Trials = None,
    exposure: Exposure = None,
    cluster: Cluster = None,
    cluster_type: Annotated[
        str | None,
        _option("CR2, the default, allows for having few clusters; CR1 does less so.", "TYPE"),
    ] = None,
    levels: Levels = None,
    ordered: Ordered = None,
    covariates: Annotated[
        str | None, _option("Numeric columns to adjust the means for.", COLUMNS)
    ] = None,
    target: Target = None,
    target_labels: TargetLabels = None,
    level: Level = 0.95,
    did: Did = None,
    output_format: OutputFormat = None,
    output: Output = None,
    plot: Plot = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: DecimalMark = None,
    sheet: Sheet = None,
) -> None:
    """Shrink the group means of a file with a row for each observation.

    In the output, a group is called a cell.
    """
    from pcs_jax._cli.fitting import run_fit

    run_fit("fit", context.params)


@app.command()
def fit_summary(
    context: typer.Context,
    files: Files,
    mean: Annotated[str, _option("The means or estimates.", "COL", "--mean")],
    groups: Groups,
    se: Annotated[str | None, _option("Their standard errors.", "COL", "--se")] = None,
    var: Annotated[
        str | None, _option("Or the variances within groups, with --count.", "COL", "--var")
    ] = None,
    count: Annotated[str | None, _option("The rows in each group.", "COL", "--count")] = None,
    by: By = None,
    method: MethodName = "pcs",
    variance: Variance = "auto",
    levels: Levels = None,
    ordered: Ordered = None,
    target: Target = None,
    target_labels: TargetLabels = None,
    level: Level = 0.95,
    did: Did = None,
    output_format: OutputFormat = None,
    output: Output = None,
    plot: Plot = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: DecimalMark = None,
    sheet: Sheet = None,
) -> None:
    """Shrink the means in a file with a row for each group.

    In the output, a group is called a cell.
    """
    from pcs_jax._cli.fitting import run_fit

    run_fit("fit_summary", context.params)


@app.command()
def compare(
    context: typer.Context,
    files: Files,
    y: Y,
    groups: Groups,
    methods: Annotated[
        str | None, _option("Such as pcs,eb; by default all that apply.", "NAME[,NAME]")
    ] = None,
    by: By = None,
    variance: Variance = "auto",
    weights: Weights = None,
    weight_type: WeightType = "relative",
    trials: Trials = None,
    exposure: Exposure = None,
    cluster: Annotated[
        str | None, _option("Rows that share this label are held out together.", "COL")
    ] = None,
    levels: Levels = None,
    ordered: Ordered = None,
    target: Target = None,
    target_labels: TargetLabels = None,
    folds: Annotated[int, _option("Split the rows into this many parts.")] = 5,
    seed: Annotated[int, _option("Chooses the split.")] = 0,
    output_format: OutputFormat = None,
    output: Output = None,
    plot: Plot = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: DecimalMark = None,
    sheet: Sheet = None,
) -> None:
    """Find which method best predicts rows that it has not seen, beside the raw means."""
    from pcs_jax._cli.comparing import run_comparison

    run_comparison(context.params)


@app.command()
def simulate(
    context: typer.Context,
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[STUDY.toml]", help="The same settings as keys; options override them."
        ),
    ] = None,
    mean: Annotated[
        list[str] | None,
        _option("The true mean of each group. Repeat it to study several sets.", "X,X,..."),
    ] = None,
    delta: Annotated[
        str | None, _option("A grid of factors that multiply the means.", "X,X,...")
    ] = None,
    variance: Annotated[
        str | None, _option("One error variance, or one for each group; 1 by default.", "X[,X,...]")
    ] = None,
    n: Annotated[int | None, _option("Rows in a replication.", None, "--n")] = None,
    probability: Annotated[
        str | None, _option("Each group's probability; equal by default.", "P,P,...")
    ] = None,
    errors: Annotated[
        str | None, _option("normal (the default), lognormal, or t with --df.", "NAME")
    ] = None,
    df: Annotated[float | None, _option("Degrees of freedom of t errors.")] = None,
    pooled: Annotated[bool | None, _option("Give methods the pooled variance.")] = None,
    fixed_counts: Annotated[bool | None, _option("Fix the group sizes.")] = None,
    methods: Annotated[
        str | None, _option("Such as pcs,ridge,oracle_pcs; pcs by default.", "NAME[,NAME]")
    ] = None,
    target: Annotated[
        list[str] | None,
        _option(
            "Shrink toward a regression on these numbers, one for each group. Repeat it for each "
            "column of the design matrix.",
            "X,X,...",
        ),
    ] = None,
    contrast: Annotated[
        str | None, _option("A weight for each mean; adds the risk of that sum.", "C,C,...")
    ] = None,
    level: Annotated[
        float | None, _option("Such as 0.95; adds the coverage and length of intervals.")
    ] = None,
    replications: Annotated[float | None, _option("10000 by default.", "COUNT")] = None,
    seed: Annotated[int | None, _option("0 by default.")] = None,
    checkpoint: Annotated[
        Path | None, _option("Save progress here, and resume from it.", "PATH")
    ] = None,
    output_format: OutputFormat = None,
    output: Output = None,
    plot: Plot = None,
) -> None:
    """Measure methods' squared error (risk) and coverage by Monte Carlo."""
    from pcs_jax._cli.study import run_study

    run_study(context.params)


@app.command()
def reproduce(
    folder: Annotated[Path, typer.Argument(help="Where to write.")] = Path("reproduction"),
    replications: Annotated[int, _option("For Figures 2.1 and 6.1.")] = 5000,
    seed: int = 0,
) -> None:
    """Write the paper's tables and figures into a folder."""
    from pcs_jax._cli.reproduce import run_reproduction

    run_reproduction(folder, replications, seed)
