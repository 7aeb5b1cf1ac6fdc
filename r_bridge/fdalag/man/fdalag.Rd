\name{fdalag}
\alias{fdalag}
\alias{lag_search}
\alias{lag_window}
\alias{update.fdalag}
\title{Fit a lag functional linear model}
\description{
Regresses a response on windows of its predictors' past, and estimates the windows:
\deqn{Y(t) = b_0(t) + \sum_p \int_{a_p}^{b_p} \beta_p(s, t) X_p(t - s)\,ds + e(t).}{Y(t) = b0(t) + sum over p of the integral from a_p to b_p of beta_p(s, t) X_p(t - s) ds + e(t).}
Any curve may be dense, or sparse and irregular. With one response value a subject, this is the
climate-window problem, and the effect is a function of the lag alone.
}
\usage{
fdalag(formula, data, subject = NULL, time = NULL, ..., family = "gaussian", subset,
       weights, offset, na.action = na.omit, joint = FALSE)

lag_search(x, shortest, longest, step = NULL, nonlinear = FALSE, by = NULL)

lag_window(x, start, end, nonlinear = FALSE, by = NULL)

\method{update}{fdalag}(object, formula., ..., evaluate = TRUE)
}
\arguments{
\item{formula}{The response or \code{cbind(successes, failures)}, \code{~}, and terms joined by
  \code{+}: \code{lag_search()}, \code{lag_window()}, covariates, \code{offset()} and random levels
  \code{(1 | plot)}. A variable may be an expression in the columns of one data frame, such as
  \code{log(y)}, \code{factor(g)}, \code{scale(x)} or \code{poly(x, 2)}. Variables in files take
  \code{log()}, \code{log1p()} and \code{sqrt()}.}
\item{data, subject, time}{As for \code{\link{curves}}.}
\item{...}{The reading options of \code{\link{curves}}, and every option of Python's
  \code{fdalag.fit}; see below.}
\item{family}{\code{gaussian()}, \code{poisson()}, \code{binomial()} or mgcv's \code{nb()}, with
  its usual link; or its name. Overdispersion is estimated, so the quasi forms mean the same.}
\item{subset, weights, offset}{As for \code{\link{glm}}, in the data frame that holds the response.
  Rows outside the subset still serve as history. Weights are relative precisions, not trials.}
\item{na.action}{\code{na.omit}, \code{na.exclude} or \code{na.fail}.}
\item{joint}{With \code{TRUE} the first windows of all terms are tried together, then the second
  ones, and so on. By default any combination may be chosen.}
\item{x}{The predictor.}
\item{nonlinear}{Whether the effect may bend with the predictor's value.}
\item{by}{A category whose levels each have their own effect.}
\item{object, formula., evaluate}{As for \code{\link{update}}. Lags and options keep the values that
  they had at the fit; the data are looked up again.}
\item{shortest, longest, step}{Both ends of the window are searched between these lags, on multiples
  of \code{step} if it is given. A lag is a number in the data's time unit (days for dates), a
  \code{difftime}, or text such as \code{"6h"}, \code{"90d"} or \code{"3 months"}.}
\item{start, end}{A fixed window; or vectors, whose elements are candidate windows.}
}
\section{Options}{
\describe{
\item{\code{method}}{\code{"spline"} (the default), or \code{"liu2019"} for the paper's estimator,
  which takes \code{bandwidth}, \code{mean_bandwidth}, \code{curve_bandwidth}, \code{kernel},
  \code{rho}, \code{fve}, \code{n_components} and \code{criterion}.}
\item{\code{period}}{Cuts long dated records into subjects: \code{"year"}, \code{"quarter"},
  \code{"month"}, \code{"week"}, \code{"day"}, or a year from another month, \code{"year-oct"}.}
\item{\code{groups}}{The name of a per-subject variable. A group stays together in every fold and
  resample.}
\item{\code{folds}, \code{seed}, \code{nested}}{The number of cross-validation folds, the seed of all
  resampling (\code{set.seed} plays no part), and whether the search is repeated in each fold.}
\item{\code{time_varying}}{\code{FALSE} makes each effect the same at all times.}
\item{\code{trend}}{A slow trend across periods: by default when the data suggest one.}
\item{\code{accumulates}}{\code{TRUE} if the response is a running total, such as girth.}
\item{\code{anomalies}, \code{detrend}}{Names of variables from which to remove a seasonal
  climatology, or a linear trend.}
}
A named vector or list stands for a Python dict, and \code{NULL} for the default.
}
\value{
A list of class \code{"fdalag"}, which holds the model file as raw bytes, so that
\code{\link{saveRDS}} works. Among its elements:
\item{windows}{Each predictor's start and end.}
\item{terms}{A data frame with each window, the lag of the \code{peak} effect, the lags by which half
  (\code{lag50}) and nine tenths (\code{lag90}) of it have accrued, and the \code{effect} summed over
  the window and averaged over time.}
\item{selection}{Every window tried, with its score (lower is better).}
\item{covariates}{Estimates and standard errors. A factor is compared with its first level.}
\item{cv_r2, cv_r2_baseline, cv_r2_intercept, cv_rmse, npe}{Accuracy. The baseline has everything
  but the lag terms.}
\item{variances, diagnostics}{Data frames of the variance components, and of the warnings by code.}
\item{settings, warnings, notes}{The arguments, the warnings, and what was assumed in reading.}

Errors have the class \code{"fdalag_error"}, those about data also \code{"fdalag_data_error"}, and
warnings \code{"fdalag_warning"}.
}
\references{
Liu, Aivaliotis and Houwing-Duistermaat, arXiv:1907.09808.
}
\seealso{
\code{\link{predict.fdalag}}, \code{\link{coef.fdalag}}, \code{\link{window_intervals}},
\code{\link{plot.fdalag}}, \code{\link{tidy.fdalag}}, \code{\link{save_model}}
}
\examples{
if (fdalag_available()) {
  data <- simulate_curves("rich", 40)
  fit <- fdalag(y ~ lag_search(x1, 0, 0.5, step = 0.1) + lag_window(x2, 0.1, 0.4), data)
  summary(fit)
}
}
