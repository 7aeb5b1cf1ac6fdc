\name{curves}
\alias{curves}
\alias{at_sites}
\alias{to_frame}
\alias{write_curves}
\alias{as.data.frame.fdalag_curves}
\alias{print.fdalag_curves}
\title{Read and write curves}
\description{
\code{curves} reads tables, NetCDF and R objects into one set of curves, and printing it shows what
was understood. Every function that takes \code{data} takes whatever \code{curves} takes.
}
\usage{
curves(data, subject = NULL, time = NULL, ...)

at_sites(grid, sites, method = "nearest", ...)

to_frame(data, name = NULL, ...)

write_curves(x, path)
}
\arguments{
\item{data}{A source, or a list of sources, which may differ in their times:
  \itemize{
  \item a long data frame. One without a subject column is shared by all subjects; one without a time
    column has a row a subject;
  \item the path of a NetCDF, Zarr, CSV, xlsx or rds file, or a pattern of paths;
  \item a matrix with a row a subject, named as in \code{list(rain = x)}, or a data frame with such
    matrices as columns. Row names label the subjects;
  \item fdapace's lists, as in \code{list(rain = list(Ly = values, Lt = times))};
  \item a vector with one value a subject, as in \code{list(soil = x)};
  \item a result of \code{curves}.
  }}
\item{subject, time}{The names of these columns or dimensions; by default the usual names are looked
  for. For matrices, \code{time} may instead hold the times of the columns, which otherwise come from
  the column names.}
\item{...}{The options of Python's \code{fdalag.curves}: \code{variables}, \code{select} (as in
  \code{c(level = 500)}), \code{sites}, \code{site_method}, \code{reference_day}, \code{stamped},
  \code{calendar}, \code{wide}, \code{sheet}, \code{dayfirst}, \code{decimal}, \code{encoding},
  \code{timezone}, \code{missing}, \code{splice} and \code{chunks}.}
\item{grid}{A source with latitudes and longitudes.}
\item{sites}{A data frame or file with a subject, a latitude and a longitude column.}
\item{method}{\code{"nearest"}, \code{"bilinear"}, or \code{"nearest_valid"} for the nearest cell
  that has data.}
\item{name}{The variables wanted; by default all.}
\item{x}{Curves, or a source of them.}
\item{path}{The NetCDF file to write.}
}
\details{
Date-times are compared, and cut into periods, in UTC; a \code{Date} is midnight UTC. Results come
back in the zone of your data. Dates on a calendar that R lacks, such as 360 days, come back as text.
}
\value{
\code{curves} and \code{at_sites} give an object of class \code{"fdalag_curves"}, held in memory. For
data larger than memory, give \code{\link{fdalag}} the path and \code{chunks}.

\code{to_frame} and \code{as.data.frame} give a long data frame: \code{subject}, \code{time} and the
variables.
}
\examples{
if (fdalag_available()) {
  print(head(to_frame(example_file("fulda"), c("precip", "discharge"))))
  sites <- data.frame(site = "Denver", lat = 39.74, lon = -104.99)
  at_sites(example_file("storm1996"), sites, variables = "t")
}
}
