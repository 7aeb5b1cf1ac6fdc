\name{fpca}
\alias{fpca}
\alias{predict.fdalag_fpca}
\alias{fitted.fdalag_fpca}
\alias{plot.fdalag_fpca}
\alias{print.fdalag_fpca}
\title{Functional principal components}
\description{
Principal components of dense or sparse curves, with scores by conditional expectation (PACE). The
numerical conventions are those of the package fdapace.
}
\usage{
fpca(data, name = "y", ...)

\method{predict}{fdalag_fpca}(object, newdata = NULL, type = c("curves", "scores"), ...)

\method{fitted}{fdalag_fpca}(object, ...)

\method{plot}{fdalag_fpca}(x, n_components = min(3, x$n_components), ...)
}
\arguments{
\item{data, newdata}{Whatever \code{\link{curves}} takes. A lone matrix, or a lone
  \code{list(Ly =, Lt =)}, needs no name, and \code{fpca(Ly, Lt)} works too.}
\item{name}{The variable.}
\item{...}{The reading options of \code{\link{curves}}; for \code{fpca} also \code{fve} (0.99),
  \code{n_components} (a number or \code{"cv"}), \code{mean_bandwidth}, \code{covariance_bandwidth},
  \code{kernel} (\code{"gaussian"} or \code{"epanechnikov"}), \code{grid} (51) and \code{period}. For
  \code{plot}, graphical arguments.}
\item{object, x}{A result of \code{fpca}.}
\item{type}{Recovered curves, or scores.}
\item{n_components}{How many eigenfunctions to draw.}
}
\value{
A list of class \code{"fdalag_fpca"}: \code{time} (the grid), \code{mean}, \code{covariance},
\code{eigenvalues}, \code{explained} (cumulative shares), \code{eigenfunctions} (time, component),
\code{scores} (subject, component), \code{noise_variance}, and the bandwidths used.

\code{predict} and \code{fitted} give a matrix with a row a subject, in the order of the data.
}
\examples{
if (fdalag_available()) {
  chicks <- fpca(ChickWeight, "weight", subject = "Chick", time = "Time", grid = 22)
  plot(chicks)
  head(chicks$scores)
}
}
