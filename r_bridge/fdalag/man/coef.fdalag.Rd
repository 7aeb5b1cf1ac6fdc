\name{coef.fdalag}
\alias{coef.fdalag}
\alias{confint.fdalag}
\alias{cumulative}
\alias{window_intervals}
\alias{test_effect}
\alias{effect}
\alias{attributable}
\alias{anova.fdalag}
\alias{vcov.fdalag}
\alias{sigma.fdalag}
\alias{logLik.fdalag}
\alias{print.fdalag}
\alias{summary.fdalag}
\alias{print.summary.fdalag}
\title{Effects, intervals and tests}
\description{What a lag model estimated, and how sure that is. All intervals and the test allow for
correlation within a subject.}
\usage{
\method{coef}{fdalag}(object, name = NULL, ...)

\method{confint}{fdalag}(object, parm, level = 0.95, simultaneous = FALSE, ...)

\method{summary}{fdalag}(object, ...)

cumulative(fit, name, level = 0.95)

window_intervals(fit, level = 0.95)

effect(fit, name, at = NULL, reference = NULL, level = 0.95, total = FALSE)

attributable(fit, name, reference = NULL)

test_effect(fit, name, draws = 199, between = FALSE)

\method{anova}{fdalag}(object, ..., draws = 199)

\method{vcov}{fdalag}(object, ...)

\method{sigma}{fdalag}(object, ...)
}
\arguments{
\item{object, fit}{A result of \code{\link{fdalag}}.}
\item{name, parm}{A term's name. Without one, \code{coef} and \code{confint} give a list of all.}
\item{level}{The confidence level.}
\item{simultaneous}{Whether a band holds at all lags and times at once.}
\item{draws}{The number of resamples under no effect; each repeats the window search.}
\item{at, reference}{Values of the predictor, and the one that they are compared with. A non-linear
  term's reference is by default its turning point, or without one the median.}
\item{total}{Whether to sum over the lags.}
\item{between}{Whether to test that the groups of \code{by} differ.}
\item{...}{Ignored.}
}
\value{
For a lagged predictor, \code{coef} gives a matrix (lag, time) and \code{confint} an array (bound, lag,
time). Their attributes \code{"lag"} and \code{"time"} hold the axes exactly.

\code{cumulative} gives a data frame of the effect summed over the window, by time, and
\code{window_intervals} one with a row for each predictor whose window was chosen.
\code{test_effect} gives an \code{"htest"} of no effect beside the other predictors, and
\code{anova} a data frame of these tests.

\code{effect} gives a data frame by \code{group}, \code{value} and \code{lag}: the change, on the link's
scale and averaged over time, when one observation is \code{value} in place of the attribute
\code{"reference"}. \code{attributable} gives the \code{fraction} and \code{number} of events due to
the predictor: in total, and below and above the reference.

\code{vcov} is for the covariates, and \code{sigma} is the residual standard deviation, serial
errors included, or for counts the root of the dispersion. \code{AIC} and
\code{logLik} are refused, since they would ignore the search: compare models by \code{cv_rmse}.
}
\examples{
if (fdalag_available()) {
  fit <- fdalag(y ~ lag_search(x1, 0, 0.5, step = 0.1), simulate_curves("rich", 30))
  print(window_intervals(fit))
  print(coef(fit, "x1")[1:3, 1:3])
  test_effect(fit, "x1", draws = 99)
}
}
