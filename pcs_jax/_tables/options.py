"""What a user asked a fit to estimate, checked before any row is read."""

import dataclasses

from pcs_jax._cells.variance_rules import VARIANCE_RULES
from pcs_jax._engine.task import check_options
from pcs_jax._protocol.method import Method, method_name
from pcs_jax._tables.model.clusters import CLUSTER_TYPES
from pcs_jax._text.choices import one_of


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of ``fit`` that bear on estimation. Columns are given by name."""

    outcome: str
    method: Method
    level: float | None  # None leaves out the intervals and cautions
    variance: str = "auto"
    cluster: str | None = None
    cluster_type: str = "CR2"
    covariates: list[str] = dataclasses.field(default_factory=list)
    trials: str | None = None
    exposure: str | None = None

    def __post_init__(self) -> None:
        one_of("variance", self.variance, VARIANCE_RULES)
        one_of("cluster_type", self.cluster_type, CLUSTER_TYPES)
        check_options(self.method, covariance=self.correlated)
        variance, name = self.variance, method_name(self.method)
        if self.trials is not None and self.exposure is not None:
            raise ValueError("give trials or exposure, not both")
        if self.cluster is None and self.cluster_type != "CR2":
            raise ValueError(f"cluster_type {self.cluster_type!r} needs cluster")
        if self.cluster is not None and variance not in ("auto", "cell"):
            raise ValueError(
                f"variance {variance!r} cannot be used with cluster, which estimates its own"
            )
        if self.covariates and variance == "moderated":
            raise ValueError(
                "variance 'moderated' cannot be used with covariates; use 'cell' or 'pooled'"
            )
        if self.method.outcome is not None and variance not in ("auto", "pooled"):
            raise ValueError(
                f"variance {variance!r} cannot be used with method {name}, whose model gives "
                "the variances"
            )
        if self.method.outcome == "share" and self.exposure is not None:
            raise ValueError(f"method {name} needs trials, not exposure; use gamma_poisson")

    @property
    def correlated(self) -> bool:
        """Whether the means have a covariance."""
        return self.cluster is not None or bool(self.covariates)

    @property
    def counted(self) -> str | None:
        """``"trials"`` or ``"exposure"``, if the outcome counts events against one."""
        if self.trials is not None:
            return "trials"
        return None if self.exposure is None else "exposure"

    @property
    def rule(self) -> str:
        """The variance rule: the one named, or else the method's own."""
        if self.variance != "auto":
            return self.variance
        default = self.method.default_variance
        if self.cluster is not None or (self.covariates and default != "pooled"):
            return "cell"
        return default
