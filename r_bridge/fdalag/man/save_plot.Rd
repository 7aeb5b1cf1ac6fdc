\name{save_plot}
\alias{save_plot}
\title{Write one of Python's figures}
\description{Draws a fit, principal components, maps or data with matplotlib, into a file.}
\usage{
save_plot(x, path, ...)
}
\arguments{
\item{x}{A result of \code{\link{fdalag}}, \code{\link{fpca}} or \code{\link{fit_map}}, or whatever
  \code{\link{curves}} takes.}
\item{path}{A file that ends in \file{.png}, \file{.pdf} or \file{.svg}.}
\item{...}{The options of Python's \code{Fit.plot} (\code{kind}, \code{name}, \code{level},
  \code{subjects}), \code{FPCA.plot} (\code{kind}, \code{component}, \code{data}, \code{subjects}),
  \code{plot_map} (\code{name}) or \code{plot_data} (\code{name}, \code{kind}, \code{period}). A fit's
  kinds are \code{"overview"}, \code{"surface"}, \code{"profile"}, \code{"cumulative"},
  \code{"selection"}, \code{"curves"} and \code{"residuals"}.}
}
\value{\code{path}, invisibly.}
\examples{
if (fdalag_available()) {
  save_plot(example_file("fulda"), tempfile(fileext = ".png"), name = "precip")
}
}
