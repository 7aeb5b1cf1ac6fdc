\name{save_model}
\alias{save_model}
\alias{load_model}
\alias{report}
\title{Model files and reports}
\description{
A model file is NetCDF, the same in R, in Python and on the command line. Any NetCDF reader finds each
predictor's effect in the variable \code{coef_<name>}. A report is one self-contained HTML page.
}
\usage{
save_model(fit, path, keep_data = TRUE)

load_model(path)

report(fit, path)
}
\arguments{
\item{fit}{A result of \code{\link{fdalag}}.}
\item{path}{The file.}
\item{keep_data}{Whether to store the data, which fitted values and tests need.}
}
\value{\code{load_model} gives the model; the others give \code{path}, invisibly.}
\examples{
if (fdalag_available()) {
  fit <- fdalag(y ~ lag_window(x1, 0.1, 0.4), simulate_curves("rich", 30))
  load_model(save_model(fit, tempfile(fileext = ".nc")))
}
}
