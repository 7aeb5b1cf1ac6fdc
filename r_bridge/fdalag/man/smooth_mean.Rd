\name{smooth_mean}
\alias{smooth_mean}
\alias{smooth_covariance}
\alias{smooth_cross_covariance}
\title{Local-linear smoothers}
\description{The mean curve, the covariance without its noisy diagonal, and the cross-covariance.}
\usage{
smooth_mean(data, name = "y", ...)

smooth_covariance(data, name = "y", ...)

smooth_cross_covariance(data, first, second, ...)
}
\arguments{
\item{data}{Whatever \code{\link{curves}} takes.}
\item{name, first, second}{The variables.}
\item{...}{\code{bandwidth} and, for surfaces, \code{mean_bandwidth} (by default chosen from the
  data), \code{kernel}, \code{grid} (a count, or the times), and the reading options of
  \code{\link{curves}}.}
}
\value{
A vector or matrix, with the attributes \code{"time"} (and \code{"time2"}) and \code{"bandwidth"}.
}
\examples{
if (fdalag_available()) {
  smooth_mean(ChickWeight, "weight", subject = "Chick", time = "Time", bandwidth = 2, grid = 4)
}
}
