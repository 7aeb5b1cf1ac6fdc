\name{tidy.fdalag}
\alias{tidy.fdalag}
\alias{glance.fdalag}
\alias{augment.fdalag}
\title{Tidy a lag model}
\description{Methods for the verbs of the package broom.}
\usage{
\method{tidy}{fdalag}(x, what = c("terms", "surfaces"), conf.int = FALSE, conf.level = 0.95, ...)

\method{glance}{fdalag}(x, ...)

\method{augment}{fdalag}(x, data = NULL, newdata = data, level = NULL, ...)
}
\arguments{
\item{x}{A result of \code{\link{fdalag}}.}
\item{what}{\code{"terms"} gives a row a term. A lagged predictor's \code{estimate} is its effect
  summed over the window and averaged over time; \code{\link{cumulative}} has it by time, with
  intervals. \code{"surfaces"} gives a row for each predictor, group, lag, and time or value.}
\item{conf.int, conf.level}{Whether to add intervals, and their level.}
\item{data, newdata}{Whatever \code{\link{predict.fdalag}} takes. The long data frame that holds the
  response keeps all its rows and columns. By default, the rows that were fitted.}
\item{level}{Adds the prediction interval \code{.lower}, \code{.upper}.}
\item{...}{For \code{augment}, reading options of \code{\link{curves}}.}
}
\value{A tibble.}
\examples{
if (fdalag_available() && requireNamespace("generics", quietly = TRUE)) {
  fit <- fdalag(y ~ lag_window(x1, 0.1, 0.4), simulate_curves("rich", 30))
  generics::tidy(fit)
}
}
