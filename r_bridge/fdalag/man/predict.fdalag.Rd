\name{predict.fdalag}
\alias{predict.fdalag}
\alias{fitted.fdalag}
\alias{residuals.fdalag}
\alias{nobs.fdalag}
\title{Predictions, fitted values and residuals}
\description{Predictions of a lag model, for new data or for the rows that were fitted.}
\usage{
\method{predict}{fdalag}(object, newdata = NULL, times = NULL, level = NULL, ..., time = NULL,
        type = "response", interval = NULL, se.fit = FALSE)

\method{fitted}{fdalag}(object, cross_validated = FALSE, ...)

\method{residuals}{fdalag}(object, cross_validated = FALSE, ..., type = "response")

\method{nobs}{fdalag}(object, ...)
}
\arguments{
\item{object}{A result of \code{\link{fdalag}}.}
\item{newdata}{Whatever \code{\link{curves}} takes, with the predictors and covariates. It is read as
  the fitted data were.}
\item{times}{Predict every subject at these times. By default there is a prediction for each row of the
  data frame that has the response's column, even where that is \code{NA}; or else of the one that has
  times and no lagged predictor; or else of the only one with times.}
\item{level, interval}{Either adds a prediction interval: a level such as 0.95, or \code{"prediction"}.}
\item{type}{\code{"response"}, a mean count or a probability for those families; or for
  \code{predict}, \code{"link"}.}
\item{se.fit}{Must be \code{FALSE}. \code{\link{effect}} has the uncertainty of an effect.}
\item{cross_validated}{Whether each subject is predicted from a fit without its fold.}
\item{time, ...}{For \code{predict}, reading options of \code{\link{curves}}.}
}
\value{
\code{predict} gives a data frame: \code{subject}, \code{time}, \code{predicted}, and with a level
\code{lower} and \code{upper}. A prediction is \code{NA} where history is missing.
\code{fitted} and \code{residuals} give a value for each of the \code{nobs} rows that were fitted.

If the response came from a long data frame, results are in its order and have its row names, as with
\code{\link{lm}}. Otherwise they are sorted by subject and time.
}
\examples{
if (fdalag_available()) {
  fit <- fdalag(y ~ lag_window(x1, 0.1, 0.4), simulate_curves("rich", 30))
  predict(fit, simulate_curves("rich", 2, seed = 1), times = c(0.5, 0.9), level = 0.9)
}
}
