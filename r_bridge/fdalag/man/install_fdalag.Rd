\name{install_fdalag}
\alias{install_fdalag}
\alias{fdalag_available}
\title{Set up the Python side}
\description{
\code{install_fdalag} makes a Python environment in \code{tools::R_user_dir("fdalag")} and installs
the Python package into it. Run it once, and again after updating your clone.
}
\usage{
install_fdalag(source = ".", python = NULL, extras = character())

fdalag_available()
}
\arguments{
\item{source}{A clone of fdalag, or its wheel.}
\item{python}{A Python of version 3.11 or newer; by default one on the \env{PATH}.}
\item{extras}{\code{"dask"} adds what \code{chunks} and \code{scheduler} need.}
}
\details{
fdalag uses the Python that reticulate has already started; or else the one named by
\env{RETICULATE_PYTHON} or by \code{use_virtualenv(required = TRUE)} and its like; or else that
environment; or else the one that reticulate finds. It never makes reticulate download a Python, but
tells \code{py_require()} of the clone, for environments that other packages have it build.
}
\value{
\code{install_fdalag} gives the path of the environment's Python, invisibly. \code{fdalag_available}
says whether the Python package can be loaded.
}
\examples{
\dontrun{
install_fdalag("path/to/the/clone")
}
fdalag_available()
}
