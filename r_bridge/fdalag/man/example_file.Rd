\name{example_file}
\alias{example_file}
\alias{simulate_curves}
\title{Shipped and simulated data}
\description{Real data sets that come with fdalag, and simulations whose windows are known.}
\usage{
example_file(name)

simulate_curves(design, n, seed = NULL)
}
\arguments{
\item{name}{\code{"scbi_phenology"} and \code{"scbi_girth"} (tree growth and temperature),
  \code{"flights"} (late departures and weather), \code{"fulda"} (daily weather and river flow),
  \code{"schwingbach"} (hourly weather and
  soil moisture) or \code{"storm1996"} (a six-hourly grid). Each file's attributes give its source
  and licence.}
\item{design}{\code{"liu2019"}, \code{"rich"}, \code{"correlated"} or \code{"null"}.}
\item{n, seed}{The number of subjects, and the seed; without one, \code{\link{set.seed}} applies.}
}
\value{
\code{example_file} gives the path of a NetCDF file. \code{simulate_curves} gives \code{\link{curves}}
\code{x1} (dense), \code{x2} and \code{y} (sparse); both true windows run from 0.1 to 0.4.
}
\examples{
if (fdalag_available()) curves(example_file("fulda"))
}
