\name{plot.fdalag}
\alias{plot.fdalag}
\alias{autoplot.fdalag}
\title{Plot a lag model}
\description{Draws a fit with base graphics, or one kind of panel with ggplot2.
 \code{\link{save_plot}} and \code{\link{report}} have more figures.}
\usage{
\method{plot}{fdalag}(x, which = NULL, name = names(x$windows), time = NULL, level = 0.95, ...)

\method{autoplot}{fdalag}(object, which = c("profile", "exposure", "surface", "cumulative"),
         name = names(object$windows), level = 0.95, ...)
}
\arguments{
\item{x, object}{A result of \code{\link{fdalag}}.}
\item{which}{Any of \code{"profile"} (the effect by lag), \code{"exposure"} (its total, by the
  predictor's value), \code{"surface"} (by lag and time, or value), \code{"cumulative"} (its total, by time),
  \code{"selection"} and \code{"fitted"}. By default the profile, and the second or third if the
  effect bends or varies with time. A non-linear profile is at the 1st and 99th percentiles.}
\item{name}{The predictors to draw.}
\item{time}{The time of the profile; by default it is the mean over time, as in Python.}
\item{level}{Of the pointwise bands, or \code{NULL} for none.}
\item{...}{Graphical arguments for each panel, such as \code{xlab} or \code{ylim}.}
}
\value{\code{x}, invisibly; or a ggplot.}
\examples{
if (fdalag_available()) {
  fit <- fdalag(y ~ lag_window(x1, 0.1, 0.4), simulate_curves("rich", 30))
  plot(fit)
}
}
