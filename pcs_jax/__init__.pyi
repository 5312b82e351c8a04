# What __init__.py loads on first use, for editors and type checkers.
from pcs_jax import paper as paper
from pcs_jax import theory as theory
from pcs_jax._arrays.status import Status as Status
from pcs_jax._cells.cells import Cells as Cells
from pcs_jax._cells.summarize import merge as merge
from pcs_jax._cells.summarize import summarize as summarize
from pcs_jax._encoder import ShrinkageEncoder as ShrinkageEncoder
from pcs_jax._engine.shrink import penalties as penalties
from pcs_jax._engine.shrink import shrink as shrink
from pcs_jax._engine.shrink import weights as weights
from pcs_jax._inference.intervals import intervals as intervals
from pcs_jax._inference.stein import risk_estimate as risk_estimate
from pcs_jax._methods.empirical_bayes import EmpiricalBayes as EmpiricalBayes
from pcs_jax._methods.fixed import Fixed as Fixed
from pcs_jax._methods.generalized_ridge import GeneralizedRidge as GeneralizedRidge
from pcs_jax._methods.james_stein import JamesStein as JamesStein
from pcs_jax._methods.kernel import Kernel as Kernel
from pcs_jax._methods.mallows import Mallows as Mallows
from pcs_jax._methods.ols import OLS as OLS
from pcs_jax._methods.pcs import PCS as PCS
from pcs_jax._methods.ridge import Ridge as Ridge
from pcs_jax._methods.sure import SURE as SURE
from pcs_jax._montecarlo.contenders import Oracle as Oracle
from pcs_jax._montecarlo.design import Design as Design
from pcs_jax._montecarlo.errors import StudentT as StudentT
from pcs_jax._montecarlo.simulate import simulate as simulate
from pcs_jax._protocol.method import Method as Method
from pcs_jax._protocol.method import Smoother as Smoother
from pcs_jax._protocol.problem import Problem as Problem
from pcs_jax._tables.fit import fit as fit
from pcs_jax._tables.fit_summary import fit_summary as fit_summary
from pcs_jax._theory.asymptotic import asymptotic_risk as asymptotic_risk

__version__: str
