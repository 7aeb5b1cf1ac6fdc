\name{plot.fdalag}
\alias{plot.fdalag}
\title{Plot a lag model}
\description{Draws a fit with base graphics. \code{\link{save_plot}} and \code{\link{report}} have more figures.}
\usage{
\method{plot}{fdalag}(x, which = NULL, name = names(x$windows), time = NULL, level = 0.95, ...)
}
\arguments{
\item{x}{A result of \code{\link{fdalag}}.}
\item{which}{Any of \code{"profile"} (the effect by lag, at one time), \code{"surface"} (red where
  positive, blue where negative), \code{"cumulative"}, \code{"selection"} and \code{"fitted"}. By
  default the profile, and the surface if the effect varies with time.}
\item{name}{The predictors to draw.}
\item{time}{The time of the profile; by default the middle.}
\item{level}{Of the pointwise bands, or \code{NULL} for none.}
\item{...}{Graphical arguments for each panel, such as \code{xlab} or \code{ylim}.}
}
\value{\code{x}, invisibly.}
\examples{
if (fdalag_available()) {
  fit <- fdalag(y ~ lag_window(x1, 0.1, 0.4), simulate_curves("rich", 30))
  plot(fit)
}
}
