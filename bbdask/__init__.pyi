# The public names. `__init__.py` reads this file, so this is the only list of them.
from bbdask.data.saved import load as load
from bbdask.data.sources import table as table
from bbdask.data.store.shuffle import shuffle as shuffle
from bbdask.data.table import Table as Table
from bbdask.errors import BBDaskError as BBDaskError
from bbdask.errors import BBDaskWarning as BBDaskWarning
from bbdask.functionals.auc.area import AUC as AUC
from bbdask.functionals.custom.functions import Moments as Moments
from bbdask.functionals.custom.functions import Statistic as Statistic
from bbdask.functionals.custom.m_estimator import MEstimator as MEstimator
from bbdask.functionals.glm.marginal_effects import MarginalEffects as MarginalEffects
from bbdask.functionals.glm.regressions import Logistic as Logistic
from bbdask.functionals.glm.regressions import Poisson as Poisson
from bbdask.functionals.linear.instrumental import IV as IV
from bbdask.functionals.linear.least_squares import Linear as Linear
from bbdask.functionals.mixed.model import Mixed as Mixed
from bbdask.functionals.moments.summaries import Correlation as Correlation
from bbdask.functionals.moments.summaries import Covariance as Covariance
from bbdask.functionals.moments.summaries import Mean as Mean
from bbdask.functionals.moments.summaries import Ratio as Ratio
from bbdask.functionals.moments.summaries import Total as Total
from bbdask.functionals.moments.summaries import Variance as Variance
from bbdask.functionals.quantile.quantiles import Quantile as Quantile
from bbdask.functionals.quantile.regression import QuantileRegression as QuantileRegression
from bbdask.methods.asymptotic import asymptotic as asymptotic
from bbdask.methods.blbb import blbb as blbb
from bbdask.methods.bootstrap import bootstrap as bootstrap
from bbdask.methods.bucketed import bucketed as bucketed
from bbdask.methods.lossless import lossless as lossless
from bbdask.methods.plan import plan as plan
from bbdask.methods.sdbb import sdbb as sdbb
from bbdask.methods.setup.prior import DirichletProcess as DirichletProcess
from bbdask.posterior.report.public import report as report
from bbdask.posterior.result import Posterior as Posterior
from bbdask.runtime.slurm.launch import slurm as slurm

__version__: str
