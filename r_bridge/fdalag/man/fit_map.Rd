\name{fit_map}
\alias{fit_map}
\title{Fit a lag model in every cell of a grid}
\description{Each cell gets a model of its own, with its periods as subjects.}
\usage{
fit_map(formula, grid, ..., family = "gaussian", joint = FALSE)
}
\arguments{
\item{formula, family, joint}{As for \code{\link{fdalag}}, without covariates.}
\item{grid}{The path of a gridded file, or a list of sources. One without cells, such as a data frame
  of an index, is shared by all cells.}
\item{...}{The options of \code{\link{fdalag}}, such as \code{period}, and those of Python's
  \code{fdalag.fit_map}: \code{mask} (a variable's name, or a logical matrix with the grid's two
  dimensions in the file's order), \code{draws} and \code{fdr} (for a test in each cell), \code{out}
  (a NetCDF file to write; an interrupted run then resumes), \code{workers} and \code{scheduler}.}
}
\value{
A data frame with a row a cell: its coordinates; for each predictor the window's ends, the peak lag and
the cumulative effect; \code{cv_r2}; and a \code{status}, with the \code{message} of any failure.
}
\examples{
if (fdalag_available()) {
  wanted <- matrix(FALSE, 33, 36)
  wanted[16, 18:19] <- TRUE
  cells <- fit_map(t_anom ~ lag_window(v_anom, "0h", "24h"), example_file("storm1996"),
    period = "day", time_varying = FALSE, mask = wanted, workers = 1
  )
  cells[cells$status != "masked", 1:7]
}
}
